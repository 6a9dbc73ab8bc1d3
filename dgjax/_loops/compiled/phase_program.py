"""A phase of the engine with a JAX objective: what evaluates its requests, and which phases run."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine import loop
from dgjax._engine.protocol import Phase, Problem, Record, Report, Request, Values
from dgjax._engine.rows import Direct, Rounds
from dgjax._engine.states import Careful, Doubted, Progress, StateAndInfo
from dgjax._engine.sweeps import MOST_TICKS, Sweeps, sweep_points
from dgjax._loops import memory
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import compiled, solver_code
from dgjax._machine.limits import Limits
from dgjax._machine.state import State
from dgjax._methods.rows.planning import USUAL_ROUNDS
from dgjax._methods.rows.setting import Kind, Operands, Sample
from dgjax._numerics.arrays import instead, when
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.lapack import ROUTINES
from dgjax._result import Info
from dgjax._space.jax_objective import Inputs
from dgjax._space.objective import Outputs
from dgjax._space.reading.dependence import Dependence
from dgjax._space.reading.exact import Terms
from dgjax._space.reading.loss import Reading

# A run whose ticks together pass over no more than this takes under a second at the worst.
_LIGHT_BYTES = 2**31

Evaluate = Callable[[Request], Values]


class PhaseProgram:
    """`run` is pure. An origin is x0 and the seed, or the `Record` of an earlier phase."""

    kind: type = Progress  # of its states
    phase: Phase
    is_exact = False
    is_light = False  # its whole run is short, so that a call need not be able to pause it
    most_ticks = MOST_TICKS
    avoids_lapack = False  # on stacks of matrices, whatever `vmap` makes of it
    read_bytes = 0  # of one problem, at every step

    def __init__(self, program: Program) -> None:
        self.program, self.machine = program, program.machine

    @property
    def working_bytes(self) -> int:
        """The most that one problem takes."""
        shape = self.machine.shape
        return memory.row_method_bytes(shape.values, shape.n, shape.dtype.itemsize)

    def problem(self, inputs: Inputs, x: Array, tol: Array) -> tuple[Problem, Evaluate]:
        raise NotImplementedError

    def outputs_at(self, inputs: Inputs, x: Array) -> Outputs:
        return self.program.at(inputs, x)

    def tell(self, problem: Problem) -> Any:
        """What stands in for a tick, if the loop is not to be compiled."""

    def _record(self, inputs: Inputs, origin: Any) -> Record:
        if isinstance(origin, Record):
            return Record._make(origin)
        return loop.first_record(
            inputs.space, origin[0], self.outputs_at(inputs, origin[0]), origin[1]
        )

    def run(
        self,
        inputs: Inputs,
        origin: Any,
        limits: Limits,
        ticks: Array,
        rows: int,
        held: Progress | None = None,
        fresh: Any = False,
    ) -> StateAndInfo:
        """Up to `ticks` ticks from the `held` state, or from the origin if the run is `fresh`."""
        x = origin.best.x if isinstance(origin, Record) else origin[0]
        x = x if held is None else jnp.where(fresh, x, held.record.x0)
        problem, evaluate = self.problem(inputs, x, limits.tol)

        def begin(_: Any = None) -> Progress:
            return self.kind(*loop.begin(self.phase, problem, self._record(inputs, origin)))

        run = begin() if held is None else held if fresh is False else when(fresh, begin, held)
        return loop.advance(
            self.phase, problem, evaluate, run, limits, ticks, rows, self.tell(problem)
        )

    @functools.cached_property
    def blank_record(self) -> Record:
        """Its shapes and dtypes."""
        inputs, *origin = self.program.types
        return solver_code(jax.eval_shape)(self._record, inputs, origin)

    @functools.cached_property
    def blank_info(self) -> Info:
        def info(inputs: Inputs, record: Record) -> Info:
            return loop.info(
                self.machine, inputs.space, record, Report.unknown(self.machine), record.status
            )

        return solver_code(jax.eval_shape)(info, self.program.types[0], self.blank_record)

    @functools.cached_property
    def blank(self) -> Progress:
        def begin(inputs: Inputs, record: Record) -> Progress:
            problem = self.problem(inputs, record.x0, record.size)[0]
            return self.kind(*loop.begin(self.phase, problem, record))

        return solver_code(jax.eval_shape)(begin, self.program.types[0], self.blank_record)

    def is_convex(self, inputs: Inputs, x: Array) -> Array:
        """Whether the terms that were read are rows, with these data."""
        problem = self.problem(inputs, x, jnp.zeros_like(x[0]))[0]
        return (
            problem.space.outer.valid
            if problem.loss is None
            else jnp.asarray(problem.loss.is_convex)
        )


class _ReadProgram(Program):
    """Its outputs have the operands that were read as their inner values."""

    def _outputs_at(self, x: Array, inputs: Inputs) -> Outputs:
        reading: Any = self.key.graphs.reading
        return reading.outputs(inputs.captured, *inputs.arguments_at(self.key.layout, x))


class SweepProgram(PhaseProgram):
    phase = Sweeps()

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.evaluator, self._reading = program, program.key.graphs.reading
        if self._reading is not None:
            self.evaluator = _ReadProgram(program.key, program.types[0])
            self._outer_at = jax.jit(self._outer, inline=True)
            jax.eval_shape(
                self._outer_at, *program.types[:2]
            )  # so that a failure to read shows now

    @functools.cached_property
    def _has_kinks(self) -> bool:
        graph = self.program.key.graphs.outputs if self._reading is None else self._reading.graph
        outputs = jax.tree.unflatten(graph.structure, graph.results)
        swept = [outputs.inner if self.machine.method._sees_inner else outputs.pieces]
        swept = swept if self._reading is None else self._reading.structure.operands
        walk = Dependence(graph, len(self.machine.layout.shapes))
        return not walk.kinked.isdisjoint([*swept, outputs.constraints])

    def _outer(self, inputs: Inputs, x: Array) -> Any:
        assert self._reading is not None
        return self._reading.outer(
            inputs.captured, *inputs.arguments_at(self.program.key.layout, x)
        )

    def outputs_at(self, inputs: Inputs, x: Array) -> Outputs:
        return self.evaluator.at(inputs, x)

    def problem(self, inputs: Inputs, x: Array, tol: Array) -> tuple[Problem, Evaluate]:
        space = inputs.space
        space = space if self._reading is None else space._replace(outer=self._outer_at(inputs, x))
        return Problem(self.machine, space, tol, has_kinks=self._has_kinks), functools.partial(
            self._evaluate, inputs
        )

    def _evaluate(self, inputs: Inputs, request: Request) -> Values:
        shape, like = self.machine.shape, self.evaluator.outputs

        def swept() -> Any:
            if shape.gradients:
                return self.evaluator.jacobian_at(inputs, request.x)
            return self.evaluator.at_points(inputs, sweep_points(request.x, request.ends))

        blank = jax.tree.map(lambda v: jnp.zeros((shape.n, *v.shape), v.dtype), like)
        blank = jnp.zeros((shape.values, shape.n), shape.dtype) if shape.gradients else blank
        tried = functools.partial(self.evaluator.at, inputs, request.x)
        return Values(
            instead(~request.slopes, tried, jax.tree.map(jnp.zeros_like, like)),
            instead(request.slopes, swept, blank),
        )

    def tell(self, problem: Problem) -> Any:
        if not self.program.runs_in_python:
            return None
        return functools.partial(_compiled_tick, self.machine, problem.space, problem.tol)


def _tick(machine: Any, space: Any, tol: Array, run: Progress, values: Values) -> Progress:
    return loop.tick(Sweeps(), Problem(machine, space, tol).with_form(run.record), run, values)


_compiled_tick = compiled(_tick, static_argnums=0)


class ExactProgram(PhaseProgram):
    is_exact = True

    def __init__(self, program: Program, reading: Reading, careful: bool, kind: type) -> None:
        super().__init__(program)
        self.terms, self.kind, affine = Terms(reading, careful), kind, reading.is_affine
        has_blocks = self.terms.has_rows or reading.is_constrained or self.machine.shape.bounded
        is_direct = affine and has_blocks and set(self.terms.kinds) <= {Kind.LINEAR, Kind.SQUARE}
        self.phase = Direct() if is_direct and not careful else Rounds(affine, careful)
        shape, primitives = self.machine.shape, reading.graph.primitives
        each = shape.values * shape.dtype.itemsize
        self.read_bytes = 4 * each + (0 if affine else shape.n * max(each, program.point_bytes))
        work = shape.n * (shape.n * each + self.read_bytes + memory.size_in_bytes(program.types[0]))
        is_plain = primitives.isdisjoint({"scan", "cond", *ROUTINES})
        self.most_ticks = MOST_TICKS if careful else USUAL_ROUNDS
        self.is_light = isinstance(self.phase, Direct) or (
            is_plain and work * self.most_ticks <= _LIGHT_BYTES
        )
        self.avoids_lapack = primitives.isdisjoint(ROUTINES)

    def _arguments(self, inputs: Inputs, x: Array) -> Any:
        return inputs.arguments_at(self.program.key.layout, x)

    def problem(self, inputs: Inputs, x: Array, tol: Array) -> tuple[Problem, Evaluate]:
        reading, arguments = self.terms.reading, self._arguments(inputs, x)
        masks = reading.masks(inputs.captured, arguments)
        loss = self.terms.loss(reading.reader(inputs.captured, arguments, masks))
        evaluate = functools.partial(self._evaluate, inputs, masks)
        at_start = evaluate(Request(x, True)).slopes if isinstance(self.phase, Direct) else None
        return Problem(
            self.machine, inputs.space, tol, loss, at_start, reading.equalities
        ), evaluate

    def _evaluate(self, inputs: Inputs, masks: Any, request: Request) -> Values:
        terms, captured, x = self.terms, inputs.captured, request.x
        if not request.slopes:
            outputs, total = terms.evaluated(captured, self._arguments(inputs, x), {}, masks)
            return Values(outputs, None, total)

        def operands_at(x: Array) -> tuple[Operands, Any]:
            return terms.operands(terms.reading.reader(captured, self._arguments(inputs, x), masks))

        def along_axes(fun: Callable[[Array], Any]) -> Any:
            axes: Any = np.eye(len(x), dtype=x.dtype)
            return map_in_chunks(fun, axes, self.program.chunk_size)

        def curvature(weights: Operands) -> Array:
            def pulled(x: Array) -> Array:
                return jax.vjp(lambda x: operands_at(x)[0], x)[1](weights)[0]

            return along_axes(jax.linearize(pulled, x)[1])

        operands, push, known = jax.linearize(operands_at, x, has_aux=True)
        jacobians = along_axes(push)
        if terms.careful:
            # Forward mode makes NaN of 0 times infinity, as in the slope of (t / b) ** c at t = 0.
            jacobians = jax.tree.map(lambda v: jnp.where(jnp.isnan(v), 0, v), jacobians)
        outputs, total = terms.evaluated(captured, self._arguments(inputs, x), known, masks)
        return Values(outputs, Sample(x, total, operands, jacobians, curvature), total)


def _begins_carefully(reading: Reading) -> bool:
    """The usual form has no curvature but its terms', and cannot tell a saddle from a minimum.

    That will do for one kind of residual. Curved constraints, a maximum of smooth pieces, and a
    penalty beside a curved model are where the operands' own curvature decides.
    """
    found = reading.structure
    is_fit = all(entry.bend for entry in found.entries) and not reading.is_constrained
    has_penalty = (
        len(found.terms) + bool(found.affine or found.rest) > 1 and reading.has_affine_term
    )
    return not reading.is_affine and (has_penalty or not is_fit)


def phases_of(program: Program) -> list[PhaseProgram]:
    """Those that come before the black-box method, in their order."""
    if PhaseProgram not in program.variants:
        reading, found = program.key.graphs.reading, list[PhaseProgram]()
        if reading is not None and reading.is_exact:
            found.append(ExactProgram(program, reading, _begins_carefully(reading), Progress))
            if not _begins_carefully(reading):
                found.append(ExactProgram(program, reading, True, Careful))
        elif program.machine.method._starts_with_rows:
            found.append(solver_code(SweepProgram)(program))
        program.variants[PhaseProgram] = found
    return program.variants[PhaseProgram]


def blank_states(program: Program, wanted: Callable[[type], bool]) -> Mapping[type, Any]:
    """The shapes and dtypes of each `wanted` kind of state that its runs may be in."""
    phases = phases_of(program)
    blanks: dict[type, Callable[[], Any]] = {
        own.kind: functools.partial(getattr, own, "blank") for own in phases
    }
    if phases:
        blanks[Doubted] = lambda: Doubted._make(phases[0].blank_record)
        blanks[Record] = lambda: phases[0].blank_record
    blanks[State] = lambda: program.blank[0]
    return {kind: blank() for kind, blank in blanks.items() if wanted(kind)}


def hand_over(program: Program, space: Any, record: Record) -> State:
    return _compiled_hand_over(program.machine, space._replace(outer=None), record)


_compiled_hand_over = compiled(loop.hand_over, static_argnums=0)
