"""`standard_errors`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._frontends import options
from dgjax._loops import code_cache
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.python.steps import in_float64
from dgjax._methods import registry
from dgjax._numerics import central_differences, covariance
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._result import Result
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import Layout, is_traced
from dgjax._space.objective import Objective, Outline, concatenate
from dgjax._space.outer import TracedOuter
from dgjax._space.reading import loss
from dgjax._space.reading.form import Reader
from dgjax._space.reading.regression import objection, regression
from dgjax._space.reading.structure import Structure
from dgjax._space.space import Space
from dgjax._space.tracing import Graph

_REFUSAL = (
    "standard_errors needs a sum of squares, or of absolute, quantile or Huber terms, but {}. "
    "For any other loss, fit resampled data with minimize_batch: see the bootstrap recipe in "
    "docs/batches.md."
)


def standard_errors(
    fun: Callable[..., Any], x: Any, args: Any = (), *, has_aux: bool = False, jit: bool = True
) -> Any:
    """The standard error of each variable of a fit, shaped like x. Works under `jit` and `vmap`.

    >>> import jax.numpy as jnp
    >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> round(float(standard_errors(lambda c: ((y - c) ** 2).sum(), y.mean())), 3)
    1.08

    It assumes independent errors of one spread, once each is weighted as its term is, and that no
    bound or constraint is active. A variable that the data do not determine gets inf.

    Args:
        fun: A loss or a `Composite` that is a sum of squares, or of absolute, quantile or Huber
            terms, masked or not. Any other raises; or gives NaN, if only traced values show it.
        x: Its minimiser.
        args: Further arguments of `fun`.
        has_aux: `fun` returns `(value, aux)`.
        jit: If false, `fun` is a `Composite` whose inner function receives NumPy arrays.
    """
    objective, args = Objective.of(fun, None, None, has_aux), options.read_args(args, jit)
    if isinstance(x, Result):
        raise TypeError("standard_errors takes the minimiser: pass result.x.")
    if objective.is_max:
        raise ValueError(_REFUSAL.format("it is a maximum"))
    layout, rest, (errors, valid) = (_of_jax if jit else _of_python)(objective, x, args)
    if not is_traced(valid) and not valid:
        raise ValueError(_REFUSAL.format("a term is one-sided, bends twice or is not convex"))
    return (layout.unlabelled if is_traced(errors) else layout).unflatten(errors, rest)


def _estimate(
    reader: Reader, layout: Layout, x: Array, operands_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """`operands_at` takes many points. Also returns whether the terms are of the right kind."""
    terms, operands = regression(reader), jnp.concatenate(reader.operands({}))
    residuals, eps = terms.residuals(operands), float(np.max(layout.spacing()))
    jacobian = central_differences.jacobian(
        lambda points: jax.vmap(terms.values)(operands_at(points)),
        x,
        residuals.values,
        eps,
        lambda point: layout.flatten(layout.floats(point)),
    )
    errors = covariance.standard_errors(residuals, jacobian)
    spoilt = ~jnp.isfinite(reader.total({})) & jnp.any(terms.scales > 0)
    return jnp.where(terms.valid & ~spoilt & jnp.isfinite(x).all(), errors, jnp.nan), terms.valid


def _through_outer(outer: TracedOuter, inner: Array) -> tuple[Reader, Callable[[Array], Array]]:
    """Its reader, and the operands as a function of other inner values."""
    assert outer.structure is not None
    reader = Reader(outer.graph, outer.structure, outer.captured, [inner], inner.dtype)

    def operands(values: Array) -> Array:
        found = jnp.concatenate(reader.operands({("argument", 0): values}))
        return jnp.where(jnp.all(jnp.isfinite(values) | ~jnp.isfinite(inner)), found, jnp.nan)

    return reader, operands


def _of_python(objective: Objective, x: Any, args: tuple[Any, ...]) -> Any:
    if objective.outer is None:
        raise ValueError("With jit=False, pass a Composite(residuals, loss) to standard_errors.")
    with in_float64():
        layout, flat, rest = Layout.of(x)

    def returned_at(point: Any) -> Any:
        return objective.split_aux(objective.fun(layout.unflatten(np.array(point), rest), *args))[0]

    def inner_at(points: Array) -> Any:
        with np.errstate(all="ignore"):  # the steps of an idle variable grow without limit
            return np.stack([concatenate("inner", returned_at(p), np, flat.dtype) for p in points])

    returned = returned_at(flat)
    with in_float64():
        outer = TracedOuter.of(objective.outer, Outline.of(returned), layout.dtype, True)
        if reason := _objection_to_outer(outer):
            raise ValueError(_REFUSAL.format(reason))
        inner = jnp.asarray(concatenate("inner", returned, np, flat.dtype))
        reader, operands = _through_outer(outer, inner)
        with jax.disable_jit():  # so that the search is a loop in Python
            operands_at = lambda points: jax.vmap(operands)(inner_at(points))  # noqa: E731
            found = _estimate(reader, layout, jnp.asarray(flat), operands_at)
    return layout, rest, jax.tree.map(np.array, found)


def _objection_to_outer(outer: TracedOuter) -> str | None:
    assert outer.structure is not None
    return objection(outer.graph, outer.structure, 1)


@dataclasses.dataclass(frozen=True)
class _Key:
    layout: Layout
    graph: Graph
    structure: Structure | None  # None if the terms are those of an outer function


def _in_jax(key: _Key, x: Array, inputs: Inputs) -> tuple[Array, Array]:
    layout, graph, captured = key.layout, key.graph, inputs.captured

    def inner_at(point: Array) -> Array:
        return graph(captured, *inputs.arguments_at(layout, point)).inner

    if key.structure is None:
        reader, operands = _through_outer(inputs.space.outer, inner_at(x))
        return _estimate(reader, layout, x, jax.vmap(lambda point: operands(inner_at(point))))
    reader = Reader(graph, key.structure, captured, inputs.arguments_at(layout, x), layout.dtype)

    def operands_at(point: Array) -> Array:
        given = {("argument", index): leaf for index, leaf in enumerate(layout.floats(point))}
        return jnp.concatenate(reader.operands(given))

    return _estimate(reader, layout, x, jax.vmap(operands_at))


@code_cache.cached
def _compiled(key: _Key) -> compiled:
    return compiled(one_matrix_at_a_time(functools.partial(_in_jax, key)))


def _of_jax(objective: Objective, x: Any, args: tuple[Any, ...]) -> Any:
    """A Composite's outer function is read if it will do, and else the loss as a whole."""
    layout, flat, rest = Layout.of(x)
    space, variables = Space(None, None, None, rest), len(layout.shapes)

    def traced(objective: Objective, method: str) -> tuple[Graph, Inputs]:
        functions = JaxObjective.of(objective, layout, registry.choose(method, 1, method), args)
        graphs, inputs = functions.traced(space, inline=True)
        return graphs.outputs, inputs

    if objective.outer is not None:
        graph, inputs = traced(objective, "composite")
        if not _objection_to_outer(inputs.space.outer):
            return layout, rest, _compiled(_Key(layout, graph, None))(flat, inputs)
        objective = objective.composed
    graph, inputs = traced(objective, "bundle")
    reading = solver_code(loss.read)(graph, inputs.captured.scalars, variables, False)
    if isinstance(reading, loss.Obstacle):
        raise ValueError(_REFUSAL.format("it cannot be read as one (dgjax.explain says why)"))
    if reason := objection(reading.graph, reading.structure, variables):
        raise ValueError(_REFUSAL.format(reason))
    return layout, rest, _compiled(_Key(layout, reading.graph, reading.structure))(flat, inputs)
