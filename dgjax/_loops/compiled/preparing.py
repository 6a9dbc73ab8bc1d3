"""From the functions of one call to the program that runs them."""

import dataclasses
from typing import Any, NamedTuple

from jax.sharding import Mesh

from dgjax._loops import memory
from dgjax._loops.compiled.debug_program import DebugProgram
from dgjax._loops.compiled.evaluator import ProgramKey
from dgjax._loops.compiled.phase_program import phases_of
from dgjax._loops.compiled.program import Program, cached_program
from dgjax._loops.compiling import solver_code
from dgjax._loops.flags import DebugFlags
from dgjax._methods import registry
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import is_traced, under_jit
from dgjax._space.reading import loss
from dgjax._space.reading.loss import Obstacle, Reading
from dgjax._space.space import Space
from dgjax._storage.snapshot import Snapshot


class Prepared(NamedTuple):
    program: Program
    inputs: Inputs
    obstacle: Obstacle | None = None  # to the rows


@dataclasses.dataclass
class Preparation:
    objective: JaxObjective
    asked: Any  # the `method` of the call
    space: Space
    x0: Any
    resumed: Snapshot | None = None
    chunk_size: int | None = None
    mesh: Mesh | None = None
    in_trace: bool = False

    def prepared(self) -> Prepared:
        """A checkpoint goes on in the method that wrote it."""
        objective, flags = self.objective, DebugFlags.current()
        debugging = flags.active and not self.in_trace and not under_jit()
        was_read = None if self.resumed is None else self.resumed.was_read
        given = objective.objective
        if given.outer is not None:
            return self._of_composite(debugging, was_read)
        if not registry.can_read(objective.method, given.is_max, bool(was_read)):
            return self._as_given(debugging)
        obstacle = None
        if was_read or (was_read is None and self._is_to_be_read(debugging)):
            found = self._read(checked=was_read is None)
            if isinstance(found, Prepared):
                return found
            obstacle = found
        if self.asked == "composite":
            raise ValueError(
                'method="composite" needs a dgjax.Composite(inner, outer), or a loss that can be '
                "read as one. dgjax.explain says why this one cannot."
            )
        prepared = self._as_given(debugging)
        return prepared._replace(obstacle=prepared.obstacle or obstacle)

    def _of_composite(self, debugging: bool, was_read: bool | None) -> Prepared:
        """The whole loss shows whether inner is smooth, and any terms that a mask hides."""
        objective, given = self.objective, self._as_given(debugging)
        outer, free = given.inputs.space.outer, was_read is None and not debugging
        if not was_read and not (free and outer is not None and self._is_to_be_read(debugging)):
            return given
        plain = dataclasses.replace(objective, objective=objective.objective.composed)
        plain.become(registry.choose("bundle", len(self.x0)))
        found = dataclasses.replace(self, objective=plain)._read(free, of_composite=True)
        if not isinstance(found, Prepared):
            return given
        reading: Any = found.program.key.graphs.reading
        # A NaN from inner marks a failure, which the whole loss does not show if outer swallows it.
        is_exact = reading.is_exact and (
            reading.is_affine or not outer or "select_n" not in outer.graph.primitives
        )
        if was_read or is_exact or (outer.structure.rest and not reading.structure.rest):
            objective.take_over(plain)
            return found
        return given

    def _is_to_be_read(self, debugging: bool) -> bool:
        """The debugging flags act on the user's own function, and not on its parts."""
        named = self.asked in ("auto", "composite", self.objective.method.name)
        wanted = named and self.asked != "bundle" and not callable(self.objective.objective.jac)
        return wanted and (not debugging or self.asked == "composite")

    def _program(self, graphs: Any, method: Any, inputs: Inputs, mesh: Mesh | None) -> Program:
        key = ProgramKey(graphs, method, self.objective.layout, self.chunk_size, mesh)
        return cached_program(key, inputs)

    def _too_large(self, values: int) -> Obstacle | None:
        itemsize = self.objective.layout.dtype.itemsize
        if self.asked != "auto" or memory.rows_fit(values, len(self.x0), itemsize):
            return None
        return Obstacle(f"a Jacobian of {values:,} rows would take too much memory")

    def _read(self, checked: bool, of_composite: bool = False) -> Prepared | Obstacle:
        objective, is_max = self.objective, self.objective.objective.is_max
        graphs, inputs = objective.traced(self.space, inline=True)
        exact = not objective.layout.mixed and (
            checked or bool(self.resumed and self.resumed.was_exact)
        )
        try:
            variables, scalars = len(objective.layout.shapes), inputs.captured.scalars
            reading = solver_code(loss.read)(graphs.outputs, scalars, variables, is_max, exact)
            if not isinstance(reading, Reading):
                return reading
            if checked and (obstacle := self._too_large(reading.size)):
                return obstacle
            assert objective.description is not None
            reading = dataclasses.replace(reading, equalities=objective.description.equalities)
            method = registry.after_reading(is_max, reading.is_one_maximum and not of_composite)
            program = self._program(graphs._replace(reading=reading), method, inputs, self.mesh)
            phases_of(program)
        except Exception as error:  # a newer JAX may trace what no rule here expects
            return Obstacle(f"the reader met a {type(error).__name__}")
        return Prepared(program, inputs)

    def _as_given(self, debugging: bool) -> Prepared:
        """Under a debugging flag the run takes one device."""
        objective, flags = self.objective, DebugFlags.current()
        stand_in = debugging and flags.disable_jit and objective.stand_in(self.space, self.x0)
        graphs, inputs = stand_in or objective.traced(self.space)
        assert objective.description is not None
        method, written_by = objective.method, self.resumed and self.resumed.method
        free = method.name != written_by and not callable(objective.objective.jac)
        obstacle = self._too_large(objective.description.rows(method))
        if obstacle and method._starts_with_rows and free:
            objective.become(registry.choose("bundle", len(self.x0)))
            return self._as_given(debugging)._replace(obstacle=obstacle)
        debugging = debugging and not is_traced(inputs)
        program = self._program(graphs, objective.method, inputs, None if debugging else self.mesh)
        return Prepared(DebugProgram(program, objective, flags) if debugging else program, inputs)
