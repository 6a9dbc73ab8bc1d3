"""From the functions of one call to the program that runs them: what is read of their trace."""

import dataclasses
from typing import NamedTuple

from jax.sharding import Mesh

from dgjax._methods.registry import Choice
from dgjax._phase.attempt import Method
from dgjax._problem.jax_objective import Graphs, Inputs, JaxObjective
from dgjax._problem.layout import Layout
from dgjax._problem.objective import Objective
from dgjax._problem.reading import loss
from dgjax._problem.reading.loss import Obstacle, Reading
from dgjax._problem.space import Space
from dgjax._run import memory
from dgjax._run.compiling import solver_code
from dgjax._run.program import Program, ProgramKey, cached_program
from dgjax._types import PyTree


class Prepared(NamedTuple):
    name: str  # of the method
    program: Program
    inputs: Inputs
    functions: JaxObjective
    obstacle: Obstacle | None = None  # to the row method


@dataclasses.dataclass
class Preparation:
    objective: Objective
    asked: str | Method  # the `method` of the call
    choice: Choice
    layout: Layout
    space: Space
    args: tuple[PyTree, ...]
    chunk_size: int | None = None
    mesh: Mesh | None = None

    def prepared(self) -> Prepared:
        objective, name = self.objective, self.choice.name
        functions = JaxObjective.of(objective.seen_by(name), self.layout, self.args)
        wanted = (
            self.asked in ("auto", "composite", objective.suited_method) and self.asked != "bundle"
        )
        if not wanted or callable(objective.jac) or name != objective.suited_method:
            return self._checked(self._as_given(functions))
        if objective.outer is not None:
            return self._of_composite(self._as_given(functions))
        found = self._read(functions)
        if isinstance(found, Prepared):
            return found
        given = self._as_given(functions)
        return self._checked(given._replace(obstacle=given.obstacle or found))

    def _checked(self, given: Prepared) -> Prepared:
        if self.asked == "composite" != given.name:
            raise ValueError(
                'method="composite" needs a dgjax.Composite(inner, outer), or a loss that can be '
                "read as one. dgjax.explain says why this one cannot."
            )
        return given

    def _of_composite(self, given: Prepared) -> Prepared:
        """The whole loss shows whether inner is smooth, and any terms that a mask hides."""
        if (outer := given.inputs.space.outer) is None:
            return given
        found = self._read(JaxObjective.of(self.objective.composed, self.layout, self.args))
        if not isinstance(found, Prepared) or (reading := found.program.reading) is None:
            return given
        # A NaN from inner marks a failure, which the whole loss does not show if outer swallows it.
        shows_failures = reading.is_affine or "select_n" not in outer.graph.primitives
        is_better = outer.reading.structure.rest and not reading.structure.rest
        return (
            found._replace(name="composite")
            if is_better or (reading.is_exact and shows_failures)
            else given
        )

    def _program(self, functions: JaxObjective, graphs: Graphs, inputs: Inputs) -> Program:
        weighs, method = functions.objective.sees_pieces, self.choice.method
        key = ProgramKey(
            graphs,
            method,
            self.layout,
            weighs,
            functions.description.equalities,
            self.chunk_size,
            self.mesh,
        )
        return cached_program(key, inputs)

    def _too_large(self, rows: int) -> Obstacle | None:
        if self.asked != "auto" or memory.rows_fit(
            rows, self.layout.size, self.layout.dtype.itemsize
        ):
            return None
        return Obstacle(f"a Jacobian of {rows:,} rows would take too much memory")

    def _read(self, functions: JaxObjective) -> Prepared | Obstacle:
        is_max, layout = functions.objective.is_max, self.layout
        graphs, inputs = functions.traced(self.space, inline=True)
        try:
            variables = len(layout.shapes)
            scalars = inputs.captured.scalars
            reading = solver_code(loss.read)(
                graphs.outputs, scalars, variables, is_max, not layout.mixed
            )
            if not isinstance(reading, Reading):
                return reading
            if obstacle := self._too_large(reading.size):
                return obstacle
            program = self._program(functions, graphs._replace(reading=reading), inputs)
        except Exception as error:  # A newer JAX may trace what no rule here expects.
            return Obstacle(f"the reader met a {type(error).__name__}")
        name = "finite_max" if is_max or reading.is_one_maximum else "composite"
        return Prepared(name, program, inputs, functions)

    def _as_given(self, functions: JaxObjective) -> Prepared:
        name, objective = self.choice.name, functions.objective
        graphs, inputs = functions.traced(self.space)
        obstacle = None
        if objective.sees_parts and not callable(objective.jac):
            obstacle = self._too_large(functions.rows)
        if obstacle is not None:
            name = "bundle"
            functions = JaxObjective.of(self.objective, self.layout, self.args)
            graphs, inputs = functions.traced(self.space)
        return Prepared(name, self._program(functions, graphs, inputs), inputs, functions, obstacle)
