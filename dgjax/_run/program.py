"""A JAX objective together with its phases: what evaluates their requests, and a whole run.

A `Program` is made once for each form of objective, method and shapes, and is kept in an LRU cache.
Everything that is compiled for it hangs on it, and so is freed with it.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Container, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from dgjax._methods import registry
from dgjax._methods.rows.phases import Direct
from dgjax._methods.rows.sweeps import Sweeps
from dgjax._numerics.arrays import indexed, select, when
from dgjax._numerics.autodiff import Autodiff
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import Probes, Skipped, clip
from dgjax._numerics.terms import Loss
from dgjax._phase.attempt import Method
from dgjax._phase.best import Best
from dgjax._phase.protocol import Phase, Problem, Request, Role, Setup, Values
from dgjax._phase.start import unevaluated
from dgjax._problem import derivatives
from dgjax._problem.jax_objective import Graphs, Inputs
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Limits
from dgjax._problem.outputs import Outputs
from dgjax._problem.reading.dependence import Dependence
from dgjax._problem.reading.terms import Terms
from dgjax._problem.tracing import Graph, abstract
from dgjax._run import exact, loop, memory, sharding
from dgjax._run.compiling import solver_code, x64_enabled
from dgjax._run.loop import NO_LIMIT, Evaluate, Run, Stage

# Compiled code takes tens of megabytes, so only that of the latest few objectives is kept.
CACHED_PROGRAMS = 16
# Every attempt passes through these, so they are compiled together.
ATTEMPT = (Role.CALIBRATION, Role.SURVEY, Role.METHOD)


@dataclasses.dataclass(frozen=True)
class ProgramKey:
    """Everything that is compiled in, bar the shapes of the inputs."""

    graphs: Graphs
    method: Method
    layout: Layout
    weighs: bool  # the run sees the pieces of a `FiniteMax`
    equalities: int
    chunk_size: int | None = None
    mesh: Mesh | None = None  # over which the points of a tick are shared
    keeps_points: bool = False


def _unless(skipped: Array, evaluate: Callable[[], Outputs]) -> Outputs:
    """The outputs, or infinities. Under `vmap` it is evaluated only if some lane wants it."""
    traced = jax.jit(evaluate, inline=True)
    return when(~skipped, lambda _: traced(), Outputs.infinite(jax.eval_shape(traced)))


class Program:
    """Its methods are pure. `variants` holds what has been compiled of them, and lives as long."""

    def __init__(self, key: ProgramKey, inputs: Inputs) -> None:
        self.key = key
        self.types = inputs
        self.variants = dict[Hashable, Any]()
        self.call = jax.jit(self._outputs_at, inline=True)
        (graph, jac, self.reading), space = key.graphs, inputs.space
        n = key.layout.size if space.fixed is None else space.fixed.free.shape[0]
        self.x = jax.ShapeDtypeStruct((n,), key.layout.dtype)
        outputs = jax.eval_shape(self.call, self.x, inputs)
        setup = Setup(
            key.layout,
            key.method,
            n,
            bounded=space.box is not None,
            pieces=outputs.pieces.size,
            constraints=outputs.constraints.size,
            inner=outputs.inner.size if space.outer else 0,
            weighs=key.weighs,
            gradients=jac is not None,
            repeatable=graph.is_pure,
            keeps_points=key.keeps_points,
            equalities=key.equalities,
        )
        self.setup = registry.with_phases(setup, self._row_phases(setup))
        self.stages, self.blank = loop.stages(self.setup, ATTEMPT), unevaluated(self.setup, outputs)
        memory.require_fit(self.setup)
        self.point_bytes = memory.bytes_per_point(self.call, self.x, inputs)
        self.chunk_size = key.chunk_size or memory.default_chunk_size(self.point_bytes)
        self.autodiff = Autodiff(graph.primitives, self.chunk_size)

    @property
    def is_exact(self) -> bool:
        return self.reading is not None and self.reading.is_exact

    def _row_phases(self, setup: Setup) -> list[Phase]:
        reading = self.reading
        if reading is not None and reading.is_exact:
            return exact.phases(reading, setup.bounded)
        if setup.keeps_points or not (reading or setup.weighs or setup.inner):
            return []
        if reading is not None:  # A failure to read should show now, while it can be helped.
            jax.eval_shape(lambda *given: self._loss(*given).offset, self.types, self.x)
            return [Sweeps(reading.has_kinks)]
        graph = self.key.graphs.outputs
        outputs = jax.tree.unflatten(graph.structure, graph.results)
        kinked = Dependence(graph, len(setup.layout.shapes)).kinked
        return [
            Sweeps(not kinked.isdisjoint([outputs.inner or outputs.pieces, outputs.constraints]))
        ]

    def _outputs_at(self, x: Array, inputs: Inputs) -> Outputs:
        reading = self.reading
        arguments = inputs.arguments_at(self.key.layout, x)
        if reading is not None and not reading.is_exact:
            return Terms(reading, True).outputs(inputs.captured, arguments)
        if reading is not None and reading.risky:
            return reading.showing((), inputs.captured, arguments)[0]
        return self.key.graphs.outputs(inputs.captured, *arguments)

    def _loss(self, inputs: Inputs, x: Array) -> Loss:
        assert self.reading is not None
        reader = self.reading.reader(inputs.captured, inputs.arguments_at(self.key.layout, x))
        return Terms(self.reading, True).loss(reader)

    def at(self, inputs: Inputs, x: Array) -> Outputs:
        return one_matrix_at_a_time(self.call)(x, inputs)

    def _with_jacobian(self, inputs: Inputs, of_inner: bool, x: Array) -> tuple[Outputs, Array]:
        jac = self.key.graphs.jac
        at = functools.partial(self.call, inputs=inputs)
        if not isinstance(jac, Graph):
            return derivatives.by_autodiff(at, x, self.autodiff, of_inner)
        assert inputs.captured_by_jac is not None
        rows = jac(inputs.captured_by_jac, *inputs.arguments_at(self.key.layout, x))
        return at(x), inputs.space.pull_back(rows)

    def _at_probes(self, inputs: Inputs, probes: Probes, skipped: Skipped | None) -> Outputs:
        """The points are built chunk by chunk, inside the box."""

        def at(index: Array) -> Outputs:
            return self.call(clip(probes.point(index), inputs.space.box), inputs)

        def together(start: int, stop: int) -> Outputs:
            if stop == 1:
                return indexed(one_matrix_at_a_time(at)(np.int32(0)), None)
            in_chunks = lambda rows: map_in_chunks(at, start + rows, self.chunk_size)  # noqa: E731
            return sharding.share_out(in_chunks, stop - start, self.key.mesh)

        def trial(row: tuple[Array, Array]) -> Outputs:
            return _unless(row[0], lambda: one_matrix_at_a_time(at)(row[1]))

        if skipped is None:
            return together(0, probes.size)
        first = int(skipped.sweeps is None)
        sweeps = _unless(skipped.all_steps, lambda: together(first, probes.swept))
        places = np.arange(probes.swept, probes.size, dtype=np.int32)
        trials = jax.lax.map(trial, (skipped.trials, places))
        base = Outputs.infinite(indexed(trials, np.s_[:first]))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), base, sweeps, trials)

    def evaluate(self, inputs: Inputs, role: Role, request: Request) -> Values:
        """The one gate through which a run calls a JAX objective."""
        probes, skipped, slopes, _ = request
        plain = functools.partial(self._at_probes, inputs, probes, skipped)
        if slopes is False:
            return Values(plain())
        of_inner = self.reading is None or role == Role.ROWS
        sloped = one_matrix_at_a_time(functools.partial(self._with_jacobian, inputs, of_inner))
        at_sites = jax.jit(
            lambda: jax.lax.map(sloped, clip(request.sites, inputs.space.box)), inline=True
        )
        none = jnp.zeros_like(jax.eval_shape(at_sites)[1])
        if skipped is None:
            return Values(*jax.lax.cond(slopes, at_sites, lambda: (plain(), none)))

        def with_sites(held: tuple[Outputs, Array]) -> tuple[Outputs, Array]:
            """A sweep that was taken keeps its own base, which was rounded like the rest of it."""
            bases, jacobians = at_sites()
            places = np.s_[: probes.swept : self.setup.n + 1]
            whole = jax.tree.map(lambda rows, new: rows.at[places].set(new), held[0], bases)
            return select(skipped.steps, whole, held[0]), jacobians

        return Values(*when(jnp.asarray(slopes), with_sites, (plain(), none)))

    def problem(
        self, stage: Stage, inputs: Inputs, limits: Limits, x0: Array
    ) -> tuple[Problem, Evaluate]:
        """What the phases of this stage are given, and what evaluates their requests."""
        problem = Problem(self.setup, inputs.space, limits)
        phase = stage[-1]
        evaluate = functools.partial(self.evaluate, inputs)
        if self.reading is None or phase.role >= Role.DESCENT:
            return problem, evaluate
        if not self.reading.is_exact:
            return problem._replace(loss=self._loss(inputs, x0)), evaluate
        terms = exact.ExactTerms(self.reading, phase, inputs, self.setup, self.chunk_size, x0)
        at_start = (
            terms.evaluate(Request.at(x0[None], True)).sample if isinstance(phase, Direct) else None
        )
        return (
            problem._replace(loss=terms.loss, at_start=at_start),
            lambda role, request: (
                evaluate(role, request) if role == Role.START else terms.evaluate(request)
            ),
        )

    def is_convex(self, inputs: Inputs, x: Array) -> Array:
        """Whether the terms that were read are rows, with these data."""
        return jnp.asarray(self._loss(inputs, x).is_convex)

    def blank_states(self, stage: Stage) -> dict[str, Any]:
        """The shapes and dtypes of the states that a run has in this stage."""
        if stage not in self.variants:

            def states(inputs: Inputs, best: Best) -> Any:
                problem = self.problem(stage, inputs, Limits(best.gap, 0, 0), best.x0)[0]
                return loop.first_states(stage, problem, best)

            self.variants[stage] = solver_code(jax.eval_shape)(states, self.types, self.blank)
        return self.variants[stage]

    def finish(
        self, without: Container[Role], is_new: bool, inputs: Inputs, limits: Limits, run: Run
    ) -> Run:
        """Every stage in turn, to the end of the run. Some roles may be known to be of no use."""
        phases = tuple(phase for phase in self.setup.phases if phase.role not in without)
        setup = dataclasses.replace(self.setup, phases=phases)
        for stage in loop.stages(setup, (*ATTEMPT, Role.SMOOTHING)):
            problem, evaluate = self.problem(stage, inputs, limits, run.best.x0)
            run = loop.advance(
                stage, problem._replace(setup=setup), evaluate, run, NO_LIMIT, is_new
            )
        return run

    def replicated(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        return sharding.on_each_device(fun, self.key.mesh, sharding.REPLICATED, sharding.REPLICATED)


class _Entry:
    """A program's code refers back to it, and would otherwise wait for a rare full collection."""

    def __init__(self, program: Program) -> None:
        self.program = program
        weakref.finalize(self, program.variants.clear)


@functools.lru_cache(CACHED_PROGRAMS)
@solver_code
def _cached(key: ProgramKey, structure: PyTreeDef, types: tuple[Any, ...], x64: bool) -> _Entry:
    return _Entry(Program(key, structure.unflatten(types)))


def cached_program(key: ProgramKey, inputs: Inputs) -> Program:
    """The program for a problem, reused whenever only the inputs' values are new."""
    types, structure = jax.tree.flatten(abstract(inputs))
    return _cached(key, structure, tuple(types), x64_enabled()).program
