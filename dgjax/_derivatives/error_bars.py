"""The standard errors of a JAX loss, compiled. Under a `vmap` the fits go in tiles."""

import concurrent.futures
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from dgjax._numerics import central_differences, covariance
from dgjax._numerics.arrays import indexed
from dgjax._numerics.central_differences import Jacobian
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import Box
from dgjax._problem.jax_objective import Inputs, JaxObjective
from dgjax._problem.layout import Layout
from dgjax._problem.objective import Objective
from dgjax._problem.pytrees import is_traced, namespace, under_jit
from dgjax._problem.reading import loss
from dgjax._problem.reading.loss import Reading
from dgjax._problem.reading.regression import objection, regression
from dgjax._problem.reading.scores import Sample, Scores, sample_of
from dgjax._problem.space import Space
from dgjax._problem.tracing import Source
from dgjax._run import memory, sharding
from dgjax._run.compiled_runner import with_own
from dgjax._run.compiling import SHORT, compiled, solver_code, x64_enabled
from dgjax._run.devices import on_cpu
from dgjax._run.program import CACHED_PROGRAMS
from dgjax._run.workers import cpu_count
from dgjax._types import PyTree

REFUSAL = (
    "standard_errors cannot serve this loss, since {}. Fit resampled data with minimize_batch "
    "instead: see the bootstrap recipe in docs/batches.md."
)
_FAULTS = (
    REFUSAL.format("a term is not convex, or has too many bends"),
    REFUSAL.format('covariance="classical" needs terms that rise on both sides of one bend'),
    "standard_errors cannot tell whether these integer weights count repeated rows or weigh single "
    "ones. For counts, repeat the rows, as np.repeat does. For weights, pass floats.",
)
# The Jacobians of a CPU's tile of fits should stay in its cache.
_TILE_BYTES = 2**17
# Fewer fits are done before another thread has woken.
_LEAST_SHARE = 256


class Fit(NamedTuple):
    layout: Layout
    x: Any
    rest: list[Any]
    box: Box
    is_classical: bool
    errors: ArrayLike = 0.0  # in the slopes of the loss, beyond rounding

    @property
    def free(self) -> Array:
        return jnp.logical_and(self.box.lower < self.x, self.x < self.box.upper)

    def differences(self, at_points: Callable[[Array], Array], values: Array) -> Jacobian:
        """Inside the bounds."""

        def allowed(point: Array) -> Array:
            point = jnp.where(self.free, jnp.clip(point, *self.box), self.x)
            return self.layout.flatten(self.layout.floats(point))

        eps = float(np.max(self.layout.spacing()))
        return central_differences.jacobian(at_points, jnp.asarray(self.x), values, eps, allowed)


@dataclasses.dataclass(frozen=True)
class _Key:
    layout: Layout
    reading: Reading
    sample: Sample
    is_classical: bool


def _estimate(key: _Key, inputs: Inputs, x: Array, box: Box, errors: Array) -> tuple[Array, Array]:
    """Also returns which of the `_FAULTS` the data show."""
    layout, reading = key.layout, key.reading
    fit = Fit(layout, x, [], box, key.is_classical)
    arguments = inputs.arguments_at(layout, x)
    reader = reading.reader(inputs.captured, arguments)
    nodes = reading.structure.operands

    def variables_at(point: Array) -> dict[Source, Array]:
        return {("argument", index): leaf for index, leaf in enumerate(layout.floats(point))}

    def raw_at(point: Array) -> Array:
        found = jnp.concatenate(list(map(reader.flat, reader.at(nodes, variables_at(point)))))
        return jnp.where(jnp.isfinite(jnp.concatenate(list(map(reader.flat, raw)))), found, 0)

    def linear_at(point: Array) -> dict[Source, Array]:
        changes = jnp.split((point - x) @ slopes, np.cumsum([v.size for v in raw])[:-1])
        moved = (v + d.reshape(v.shape).astype(v.dtype) for v, d in zip(raw, changes, strict=True))
        return variables_at(point) | dict(zip(nodes, moved, strict=True))

    given_at = variables_at
    if "while" in reading.graph.primitives:  # whose derivative need not be that of its limit
        raw = reader.at(nodes, {})
        given_at = linear_at
        slopes, errors = fit.differences(jax.vmap(raw_at), raw_at(x))
    errors = jnp.where(errors < 1, jnp.maximum(errors, layout.spacing()), 1)
    scores = Scores(reading, key.sample, reader, given_at, x, fit.free)
    arrays = jax.tree.leaves((inputs.args, inputs.captured.arrays))
    integers = [v for v in arrays if jnp.issubdtype(jax.typeof(v).dtype, jnp.integer)]
    found = scores.standard_errors(errors)
    fits = jnp.array(True)
    if key.is_classical:
        terms = regression(reader, [own.term for own in scores.fits])
        values, jacobian = scores.operands
        classical = covariance.classical(terms.residuals(values), terms.scaled(jacobian), errors)
        found = jnp.where(jnp.isnan(found), found, classical)
        fits = terms.valid & jnp.all(jnp.array(scores.are_data[: len(scores.terms)]))
    is_convex = jnp.all(jnp.array([True, *(own.valid for own in scores.fits)]))
    faults = jnp.stack([~is_convex, ~fits, scores.have_counts(integers)])
    spoilt = ~jnp.isfinite(reader.total({})) & (found < jnp.inf).any()
    spoilt |= faults.any() | ~jnp.isfinite(x).all()
    found = jnp.where(fit.free, found, jnp.where(box.lower == box.upper, 0, jnp.nan))
    return jnp.where(spoilt, jnp.nan, found), faults


def _in_tiles(key: _Key, batched: tuple[bool, ...], given: Any, own: list[Any]) -> Any:
    """`given` holds a placeholder for each leaf that is `batched`."""
    each = key.layout.size * key.layout.dtype.itemsize * max(key.reading.size, key.layout.size)
    tile = max(_TILE_BYTES // each, 1) if on_cpu() else memory.default_chunk_size(each)
    one = lambda own: _estimate(key, *with_own(given, batched, own))  # noqa: E731
    return jax.lax.map(one, own, batch_size=tile) if own else one(own)


@functools.lru_cache(CACHED_PROGRAMS)
def _compiled(key: _Key, batched: tuple[bool, ...]) -> compiled:
    tiles = one_matrix_at_a_time(functools.partial(_in_tiles, key, batched))
    return compiled(tiles, short=key.reading.size <= SHORT)


def _over_fits(key: _Key, size: int, batched: PyTree, *given: Any) -> Any:
    """The rule for a `vmap`. Outside `jit`, each core of a CPU takes a share of the fits."""
    flags = tuple(jax.tree.leaves(batched))
    own = list(itertools.compress(jax.tree.leaves(given), flags))
    run = functools.partial(_compiled(key, flags), with_own(given, flags, [0] * len(own)))
    cores = min(cpu_count(), size // _LEAST_SHARE)
    x64 = x64_enabled()
    if cores < 2 or is_traced(given) or under_jit() or not on_cpu():
        return run(own), (True, True)

    def share(start: int) -> Any:
        """All are of one width, and so compile once. The last overlaps the one before."""
        first = min(start, size - width)
        with jax.enable_x64(x64), jax.default_device(jax.devices("cpu")[0]):
            found = run(indexed(sharding.fetch(own), np.s_[first : first + width]))
            return indexed(sharding.fetch(found), np.s_[start - first :])

    width = -(-size // cores)
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        shares = list(pool.map(share, range(0, size, width)))
    return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *shares), (True, True)


def of_loss(objective: Objective, args: PyTree, fit: Fit, must_read: bool) -> Any:
    """Along the flat x. None if the loss cannot be read, and need not be."""
    layout = fit.layout
    n = fit.layout.size
    variables = len(fit.layout.shapes)
    objective = objective if objective.outer is None else objective.composed
    functions = JaxObjective.of(objective, layout, args)
    graphs, inputs = functions.traced(Space(None, None, None, fit.rest), inline=True)
    reading = solver_code(loss.read)(
        graphs.outputs, inputs.captured.scalars, variables, False, True
    )
    if not isinstance(reading, Reading):
        if must_read:
            raise ValueError(REFUSAL.format("it is not read as a sum (dgjax.explain says why)"))
        return None
    sample = sample_of(reading, variables, n)
    reason = sample.objection or (fit.is_classical and objection(reading, variables))
    if reason:
        raise ValueError(REFUSAL.format(reason))
    for node in reading.structure.operands:
        memory.require_array(reading.graph.type_of(node).shape, layout.dtype)
    key = _Key(layout, reading, sample, fit.is_classical)
    given = inputs, fit.x, fit.box, namespace(fit.errors).asarray(fit.errors, layout.dtype)
    alone = _compiled(key, (False,) * len(jax.tree.leaves(given)))
    program = custom_vmap(lambda *given: alone(given, []))
    program.def_vmap(functools.partial(_over_fits, key))
    errors, faults = program(*given) if is_traced(given) else alone(given, [])
    if not is_traced(faults) and np.any(faults):
        raise ValueError(_FAULTS[np.argmax(faults)])
    return errors
