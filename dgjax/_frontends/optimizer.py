"""`optimizer`: the solver as an optax transformation."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._frontends.keywords import accepted_keywords
from dgjax._frontends.parameters import check_leaves, like_params, read_params, require_length
from dgjax._methods import registry
from dgjax._methods.registry import choose
from dgjax._methods.subspace.phase import Subspace
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Setup
from dgjax._problem.geometry import read_space
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Stopping, read_seed, require_count
from dgjax._problem.missing import refuse_masked
from dgjax._problem.space import Space
from dgjax._run import memory
from dgjax._run.compiling import solver_code
from dgjax._run.flags import without_flags
from dgjax._training import stored
from dgjax._training.online import Online, Settings, State, expecting
from dgjax._training.traced_loss import TracedLoss
from dgjax._types import PyTree

if TYPE_CHECKING:
    import optax

# The dense state rides along even on minibatches, so it must cost little beside a tick of the walk.
_LARGEST_DENSE = 200
_CACHED_DRIVERS = 16
_MOST_EVALS = np.iinfo(np.int32).max


class _Fields(NamedTuple):
    value: Array  # the loss at the parameters that the last update was given
    nfev: Array
    stationarity: Array  # certified if `radius` is finite, else the slope along the probes
    radius: Array
    # Flat, so that `optax.tree.get` finds each field above once, and any checkpointer can store it.
    internal: tuple[Array, ...]


class OptimizerState(_Fields):
    """A state in an older format is upgraded as it is loaded: `scan` lets no shape change later."""

    __slots__ = ()

    def __new__(
        cls, value: Any, nfev: Any, stationarity: Any, radius: Any, internal: PyTree
    ) -> Any:
        return super().__new__(cls, value, nfev, stationarity, radius, stored.upgraded(internal))


@functools.lru_cache(_CACHED_DRIVERS)
def _driver(method: str | Method, layout: Layout) -> Online:
    n = layout.size
    name, chosen = choose("subspace" if method == "auto" and n > _LARGEST_DENSE else method, n)
    setup = registry.with_phases(Setup(layout, chosen, n, bounded=False, repeatable=True))
    memory.require_fit(setup)
    if isinstance(chosen, Subspace):
        return Online(layout, chosen, None)
    setup = dataclasses.replace(
        setup, phases=setup.phases[:-1]
    )  # The walk stands in for smoothing.
    return Online(layout, Subspace(), setup, stored.Padding.of(setup, name == "finite_max"))


def _restore(online: Online, space: Space, x: Array, internal: PyTree) -> tuple[State, Array]:
    """Also returns whether the run's part comes from an older format."""
    like = Online.init.eval_shape(online, space, x, np.uint32(0))
    leaves, structure = jax.tree.flatten(like._replace(run=None))
    pairs = list(zip(leaves, internal, strict=False))
    rest = internal[len(leaves) :]
    # Only its size tells of an empty array, so whatever stands in its place will do.
    matches = len(pairs) == len(leaves) and all(a.shape == np.shape(b) for a, b in pairs if a.size)
    if not matches or not (online.padding.fits(rest) if online.padding else not rest):
        raise ValueError(
            "state does not belong to this optimizer and these params. Make it with init(params)."
        )
    state = jax.tree.unflatten(
        structure, [held if a.size else jnp.zeros_like(a) for a, held in pairs]
    )
    if online.setup is None:
        return state, jnp.array(False)
    run, outdated = _unpack(online, space, x, rest[:2])
    return state._replace(run=run), outdated


@functools.partial(jax.jit, static_argnums=0)
def _unpack(online: Online, space: Space, x: Array, vectors: Any) -> Any:
    return stored.unpack(Online.init.eval_shape(online, space, x, np.uint32(0)).run, vectors)


def _flatten(online: Online, inner: State, before: Any = None) -> tuple[Array, ...]:
    """Orbax refuses empty arrays, so a zero stands for each; or what stood for it `before`."""
    leaves = tuple(
        leaf if leaf.size else jnp.zeros((), leaf.dtype) if before is None else before[index]
        for index, leaf in enumerate(jax.tree.leaves(inner._replace(run=None)))
    )
    if online.padding is None or inner.run is None:
        return leaves
    room = online.padding.blank(online.layout.dtype) if before is None else before[len(leaves) :]
    return *leaves, *_pack(inner.run, room[:2]), *room[2:]


_pack = jax.jit(stored.pack)


@contextlib.contextmanager
def _explaining_masks(params: PyTree) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        import optax

        masked = lambda node: isinstance(node, optax.MaskedNode)  # noqa: E731
        if not any(map(masked, jax.tree.leaves(params, is_leaf=masked))):
            raise
        raise TypeError(
            "The loss failed on parameters from which optax.masked or optax.partition has removed "
            "some. To hold those still, use optax.chain(dgjax.optimizer(), optax.freeze(frozen)); "
            "or, which is quicker, leave them out of params and let the loss close over them."
        ) from error


def optimizer(
    method: str | Method = "auto",
    *,
    first_step: ArrayLike | None = None,
    min_width: ArrayLike | None = None,
    scale: PyTree = None,
    tol: ArrayLike | None = None,
    seed: Any = 0,
    chunk_size: int | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimizer that needs only the values of the loss, and no learning rate.

    Call `update(None, state, params, value_fn=loss, **loss_kwargs)`; it evaluates
    `loss(params, **loss_kwargs)` at a batch of points. While the loss stays the same, `method`
    runs as in `minimize` and the loss never rises. While it changes, as with minibatches,
    `Subspace` runs, and no value is compared with one from another update. The state has the
    fields `value`, `nfev`, `stationarity` and `radius`.

    >>> import optax
    >>> opt, params = optimizer("subspace"), jnp.zeros(3)
    >>> state = opt.init(params)
    >>> for _ in range(100):
    ...     updates, state = opt.update(None, state, params, value_fn=lambda p: abs(p - 1).max())
    ...     params = optax.apply_updates(params, updates)
    >>> bool(state.value < 0.1), int(state.nfev)
    (True, 3200)

    Args:
        method: As in `minimize`. "auto" is "bundle" up to 200 parameters and "subspace" beyond.
        first_step: How far `Subspace` first moves each parameter; then it adapts. The default is
            a hundredth of the parameters' root mean square, or 0.01 if they are all zero.
        min_width: The least distance by which its probes move each parameter. The width adapts
            by itself; set this to smooth the loss more.
        scale: The typical size of each parameter, as in `minimize`. The two lengths above are
            then in units of it.
        tol: As in `minimize`, for a method other than `Subspace`.
        seed: An integer or a JAX key.
        chunk_size: The most points to evaluate at once. The default bounds memory.
    """
    choose(method, 1)
    require_length("first_step", first_step)
    require_length("min_width", min_width)
    stopping = Stopping(tol).check()
    seed = read_seed(seed)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)

    def read(params: PyTree) -> tuple[Online, Space, Array]:
        layout, space, x = read_space(read_params("params", params), None, scale)
        return _driver(method, layout), space, jnp.asarray(x)

    def init(params: PyTree) -> OptimizerState:
        check_leaves("params", params, attributes_only=False)
        online, space, x = read(params)
        with without_flags():
            unknown = [jnp.full((), jnp.inf, x.dtype) for _ in range(3)]
            # Copies, so that no two leaves share a buffer and the state can be donated.
            internal = tuple(map(jnp.copy, _flatten(online, online.init(space, x, seed))))
        return OptimizerState(unknown[0], jnp.int32(0), unknown[1], unknown[2], internal)

    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extras: Any,
    ) -> tuple[Any, OptimizerState]:
        if params is None or not callable(value_fn):
            raise TypeError(
                "This optimizer needs the parameters and the loss: call "
                "update(None, state, params, value_fn=loss, **loss_kwargs)."
            )
        online, space, x = read(params)
        with _explaining_masks(params):
            keywords = accepted_keywords(value_fn, params, extras)
            refuse_masked("loss_kwargs", keywords)

            def value(x: Array) -> Any:
                return value_fn(online.layout.unflatten(space.expand(x), space.rest), **keywords)

            loss = TracedLoss.of(value, x, chunk_size)
        return advance(online, space, x, state, loss)

    @solver_code
    def advance(
        online: Online, space: Space, x: Array, state: OptimizerState, loss: TracedLoss
    ) -> tuple[Any, OptimizerState]:
        layout = online.layout
        lengths = (jnp.asarray(0 if v is None else v, x.dtype) for v in (first_step, min_width))
        settings = Settings(stopping.limits(len(x), 1, x.dtype).tol, *lengths)
        before = stored.upgraded(getattr(state, "internal", ()))
        inner, outdated = _restore(online, space, x, before)
        inner, value, outcome = online.tick(space, inner, x, loss, settings, outdated)

        old, new = (layout.floats(space.expand(point)) for point in (x, outcome.x))
        steps = [to - start for start, to in zip(old, new, strict=True)]
        reached = layout.flatten([start + step for start, step in zip(old, steps, strict=True)])
        internal = _flatten(online, expecting(inner, jnp.asarray(space.enter(reached))), before)
        nfev = jnp.minimum(state.nfev, _MOST_EVALS - outcome.evaluations) + outcome.evaluations
        state = OptimizerState(value, nfev, outcome.stationarity, outcome.radius, internal)
        return like_params(layout, steps, space.rest), state

    import optax  # slow to import, so only for those who use it

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
