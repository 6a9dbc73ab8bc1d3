"""`optimizer`: the solver as an optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from dgjax._driver import memory
from dgjax._driver.limits import Stopping, read_seed
from dgjax._driver.machine import Machine
from dgjax._driver.online import Knobs, Online, State, expecting
from dgjax._driver.traced_loss import TracedLoss
from dgjax._frontends.parameters import like_params, read_params, require_length
from dgjax._methods.protocol import Method, Shape, require_count
from dgjax._methods.registry import choose
from dgjax._methods.subspace.method import Subspace
from dgjax._space.layout import Layout
from dgjax._space.objective import FiniteMax
from dgjax._space.space import Space, read_space

# The dense state rides along even on minibatches, so it must cost little beside a tick of the walk.
_LARGEST_DENSE = 200
_CACHED_DRIVERS = 16
_MOST_EVALS = np.iinfo(np.int32).max


class OptimizerState(NamedTuple):
    value: Array  # the loss at the parameters that the last update was given
    nfev: Array
    stationarity: Array  # certified if `radius` is finite, else the slope along the probes
    radius: Array
    # Flat, so that `optax.tree.get` finds each field above once, and any checkpointer can store it.
    internal: tuple[Array, ...]


@functools.lru_cache(_CACHED_DRIVERS)
def _driver(method: str | Method, layout: Layout) -> Online:
    n = layout.size
    chosen = Subspace() if method == "auto" and n > _LARGEST_DENSE else choose(method, n, False)
    machine = Machine(chosen, layout, Shape(n, 1, 0, False, layout.dtype))
    memory.require_fit(machine)
    if isinstance(chosen, Subspace):
        return Online(layout, chosen, None)
    return Online(layout, Subspace(), machine)


def _accepted(value_fn: Callable[..., Any], extras: dict[str, Any]) -> dict[str, Any]:
    """`optax.chain` hands every member the keywords of all the others."""
    try:
        target = value_fn.pieces if isinstance(value_fn, FiniteMax) else value_fn
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):
        return extras
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extras
    return {name: value for name, value in extras.items() if name in list(parameters)[1:]}


def _restore(online: Online, space: Space, x: Array, state: OptimizerState) -> State:
    like = Online.init.eval_shape(online, space, x, np.uint32(0))
    leaves = jax.tree.leaves(like)
    if [leaf.shape for leaf in leaves] != [np.shape(v) for v in getattr(state, "internal", ())]:
        raise ValueError(
            "state does not belong to this optimizer and these params. Make it with init(params)."
        )
    return jax.tree.unflatten(jax.tree.structure(like), state.internal)


def optimizer(
    method: str | Method = "auto",
    *,
    first_step: ArrayLike | None = None,
    min_width: ArrayLike | None = None,
    scale: Any = None,
    tol: ArrayLike | None = None,
    seed: Any = 0,
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer that needs only the values of the loss, and no learning rate.

    Call `update(None, state, params, value_fn=loss, **loss_kwargs)`; it evaluates
    `loss(params, **loss_kwargs)` at a batch of points. While the loss stays the same, `method`
    runs as in `minimize` and the loss never rises. While it changes, as with minibatches,
    `Subspace` runs, and no value is compared with one from another update. The state has the
    fields `value`, `nfev`, `stationarity` and `radius`.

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
    choose(method, 1, False)
    require_length("first_step", first_step)
    require_length("min_width", min_width)
    stopping, seed = Stopping(tol).check(), read_seed(seed)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)

    def read(params: Any) -> tuple[Online, Space, Array]:
        layout, space, x = read_space(read_params("params", params), None, scale)
        return _driver(method, layout), space, jnp.asarray(x)

    def init(params: Any) -> OptimizerState:
        online, space, x = read(params)
        unknown = [jnp.full((), jnp.inf, x.dtype) for _ in range(3)]
        # Copies, so that no two leaves share a buffer and the state can be donated.
        internal = tuple(map(jnp.copy, jax.tree.leaves(online.init(space, x, seed))))
        return OptimizerState(unknown[0], jnp.int32(0), unknown[1], unknown[2], internal)

    def update(
        updates: Any,
        state: OptimizerState,
        params: Any = None,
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
        layout, keywords = online.layout, _accepted(value_fn, extras)
        loss = TracedLoss.of(
            lambda x: value_fn(layout.unflatten(space.expand(x), space.rest), **keywords),
            x,
            chunk_size,
        )
        lengths = (jnp.asarray(0 if v is None else v, x.dtype) for v in (first_step, min_width))
        knobs = Knobs(stopping.limits(len(x), 1, x.dtype).tol, *lengths)
        inner, value, outcome = online.tick(
            space, _restore(online, space, x, state), x, loss, knobs
        )

        old, new = (layout.floats(space.expand(point)) for point in (x, outcome.x))
        steps = [to - start for start, to in zip(old, new, strict=True)]
        reached = layout.flatten([start + step for start, step in zip(old, steps, strict=True)])
        internal = tuple(jax.tree.leaves(expecting(inner, jnp.asarray(space.enter(reached)))))
        nfev = jnp.minimum(state.nfev, _MOST_EVALS - outcome.evaluations) + outcome.evaluations
        state = OptimizerState(value, nfev, outcome.stationarity, outcome.radius, internal)
        return like_params(layout, steps, space.rest), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
