"""A JAX objective with its constraints and arguments, traced for one call.

The trace is split in two. Its `Graphs` are the operations, which key the compiled code. Its
`Inputs` are all the values, which may change without a new compilation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem import derivatives, outer
from dgjax._problem.layout import Layout
from dgjax._problem.objective import AUTODIFF, Objective
from dgjax._problem.outputs import Constraints, Description, Outputs
from dgjax._problem.pytrees import Skeleton, is_array
from dgjax._problem.reading.loss import Reading
from dgjax._problem.space import Space
from dgjax._problem.tables import is_table, traceable
from dgjax._problem.tracing import Captured, Graph, staged, trace
from dgjax._types import AnyArray, PyTree


class Inputs(NamedTuple):
    """Everything about a problem that may change without recompiling."""

    space: Space
    args: list[Any]  # their arrays and numbers
    captured: Captured
    captured_by_jac: Captured | None = None

    def arguments_at(self, layout: Layout, x: AnyArray) -> tuple[list[Any], list[Any], list[Any]]:
        """What `JaxObjective.outputs` takes, for a point in the solver's variables."""
        return layout.floats(self.space.expand(x)), self.space.rest, self.args


class Graphs(NamedTuple):
    outputs: Graph
    jac: Graph | str | None = None  # AUTODIFF, or that of `JaxObjective.jacobian`
    reading: Reading | None = None  # of the outputs


def _canonical(leaf: object) -> Any:
    """Narrowed here, since JAX may reuse its own float32 copy of an array that has changed."""
    if isinstance(leaf, np.ndarray):
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
    return leaf


def _as_strong_array(leaf: object) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


@dataclasses.dataclass
class JaxObjective:
    objective: Objective
    layout: Layout
    skeleton: Skeleton  # of the args, without their arrays and numbers
    args: list[Any]
    description: Description = Description()  # known after the first call
    graph: Graph | None = None  # with its own derivative rules, which a cached one may not share
    _staged: Callable[[bool], tuple[Graph, Captured]] | None = None
    _converts_tables: bool = False

    @staticmethod
    def of(objective: Objective, layout: Layout, args: PyTree) -> "JaxObjective":
        numbers = (float, complex, int)
        skeleton, leaves = Skeleton.of(args, lambda leaf: is_array(leaf) or type(leaf) in numbers)
        return JaxObjective(objective, layout, skeleton, list(map(_canonical, leaves)))

    @property
    def rows(self) -> int:
        """How many of the objective's values the run takes gradients of."""
        pieces = self.description.pieces
        return sum(pieces.sizes) if pieces and self.objective.sees_parts else 1

    def _given(self, args: list[Any]) -> tuple[Any, ...]:
        given = self.skeleton.fill(args)
        return jax.tree.map(traceable, given) if self._converts_tables else given

    def outputs(self, floats: list[AnyArray], rest: list[AnyArray], args: list[Any]) -> Outputs:
        """Call the user's functions."""
        objective = self.objective
        given = self._given(args)
        returned = objective.fun(self.layout.assemble(floats, rest), *given)
        constraints = None
        if objective.constraints is not None:
            constraints = objective.constraints.at(self.layout.assemble(floats, rest), *given)
        outputs = objective.read(returned, constraints, jnp, self.layout.dtype)
        self.description = objective.describe(returned, constraints, jnp)
        if objective.outer is not None and (outline := self.description.pieces) is not None:
            outputs = outer.applied(objective.outer, outline, outputs, objective.sees_inner)
        return outputs._replace(aux=jax.tree.map(_as_strong_array, outputs.aux))

    def jacobian(self, floats: list[AnyArray], rest: list[AnyArray], args: list[Any]) -> jax.Array:
        """The user's `jac`, and under it the constraints' by autodiff."""
        objective = self.objective
        layout = self.layout
        given = self._given(args)
        returned = objective.jac(layout.assemble(floats, rest), *given)
        rows = derivatives.read_jacobian(returned, self.rows, layout, jnp)
        if (constraints := objective.constraints) is None:
            return rows

        def constraints_at(flat: jax.Array) -> jax.Array:
            values = constraints.at(layout.unflatten(flat, rest), *given)
            inequalities, equalities = Constraints.flattened(values, jnp, layout.dtype)
            return Constraints.rows(inequalities, equalities, jnp)

        return jnp.concatenate([rows, jax.jacobian(constraints_at)(layout.flatten(floats))])

    def traced(self, space: Space, inline: bool = False) -> tuple[Graphs, Inputs]:
        """Integers among the args are traced unless they must be known, as a size must.

        Tables stay as they are unless they meet x, since a loss may use all of pandas on them.
        """
        floats = list(map(jax.ShapeDtypeStruct, self.layout.shapes, self.layout.dtypes))
        try:
            outputs = self._staged or staged(self.outputs, floats, space.rest, self.args)
            jac, captured_by_jac = self.objective.jac, None
            if callable(jac):
                jac, captured_by_jac = trace(self.jacobian, floats, space.rest, self.args)
        except (TypeError, IndexError, OverflowError, ValueError):
            given = self.skeleton.fill(self.args)
            if any(type(leaf) is int for leaf in self.args):
                self.skeleton, self.args = Skeleton.of(
                    given, lambda leaf: is_array(leaf) or type(leaf) in (float, complex)
                )
            elif not self._converts_tables and any(map(is_table, jax.tree.leaves(given))):
                self._converts_tables = True
            else:
                raise
            return self.traced(space, inline)
        graph, captured = outputs(inline)
        self.graph, self._staged = graph, outputs
        if jac == AUTODIFF:
            graph = graph.to_differentiate(captured, floats, space.rest, self.args)
        inputs = Inputs(self._with_outer(space), self.args, captured, captured_by_jac)
        return Graphs(graph, jac), inputs

    def _with_outer(self, space: Space) -> Space:
        if not self.objective.sees_inner:
            return space
        assert self.objective.outer and self.description.pieces
        outline, dtype = self.description.pieces, self.layout.dtype
        return space._replace(
            outer=outer.TracedOuter.of(self.objective.outer, outline, dtype, True)
        )
