"""Problems whose values come from outside JAX. The host evaluates each request, tick by tick.

The solver's steps are compiled for the shape of a problem alone, and run on the CPU in float64.
An aux may be any Python object, so it stays on the host, and a run holds its evaluation's number.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dgjax._methods import registry
from dgjax._methods.rows.sweeps import Sweeps
from dgjax._numerics.arrays import indexed
from dgjax._numerics.probes import clip, step_inside
from dgjax._phase.attempt import Method
from dgjax._phase.best import Best
from dgjax._phase.protocol import Problem, Request, Role, Setup, Values
from dgjax._phase.start import unevaluated
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Limits
from dgjax._problem.objective import Objective
from dgjax._problem.outer import TracedOuter
from dgjax._problem.outputs import Description, Outputs
from dgjax._problem.space import Space
from dgjax._problem.tracing import abstract
from dgjax._run import loop, memory
from dgjax._run.compiling import SHORT, compiled, solver_code
from dgjax._run.loop import BEST, LANDSCAPE, Run, Stage
from dgjax._run.packing import pack, unpack
from dgjax._run.program import ATTEMPT, CACHED_PROGRAMS
from dgjax._run.resuming import summarised
from dgjax._run.runner import Group
from dgjax._run.spec import INNER
from dgjax._run.tiles import Capacity, Tiling
from dgjax._storage.snapshot import Snapshot
from dgjax._types import PyTree

_apply_outer = jax.jit(solver_code(TracedOuter.applied))


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """On the CPU. It is scoped to this thread, and never put around the user's code."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


class Source(Protocol):
    """Where the values come from. Points are in the user's flat variables."""

    description: Description  # known after the first values

    def outputs(self, problem: int, points: np.ndarray) -> Outputs:
        """In NumPy, with a list as the aux. If the monitor is to stop, only those of the first."""

    def jacobian(self, problem: int, x: np.ndarray, nudged: np.ndarray, rows: int) -> np.ndarray:
        """Of so many `rows` and the constraints. `nudged` moves each entry for a quotient."""


class _Asked(NamedTuple):
    """The next request, as the host needs it."""

    points: Any
    wanted: Any
    sites: Any  # each with a step from it, if the stage ever wants Jacobians; else None
    slopes: Any
    numbers: Any  # the evaluations so far, and then those whose aux may yet be needed


class _Next(NamedTuple):
    """What the next round of a group needs."""

    step: Callable[..., PyTree]
    parts: PyTree  # of its run, as the last step has left them on the device
    asked: _Asked
    ticks: int = 0  # The first round only evaluates the start, or enters a phase.


def _asked(stage: Stage, problem: Problem, run: Run) -> _Asked:
    """The phases of a stage ask for batches of one size."""
    space = problem.space
    best = run.best.with_landscape(run.states.get(LANDSCAPE, run.best.landscape))
    requests = [own.ask(problem, best, run.states[own.role.name]) for own in stage if own.role]
    leaders = [point.outputs.aux for point in (best.point, best.centre or best.point)]

    def written_out(request: Request) -> _Asked:
        indices = jnp.arange(request.probes.size, dtype=jnp.int32)
        sites = None
        points = space.expand(clip(jax.vmap(request.probes.point)(indices), space.box))
        if requests[-1].slopes is not False:
            steps = problem.spacing**0.5 * best.first_scales(space).extent(best.point.x)
            sites = clip(request.sites, space.box)
            sites = space.expand(jnp.stack([sites, step_inside(sites, steps[None], space.box)], 1))
        slopes = jnp.asarray(request.slopes)
        numbers = jnp.stack([best.nfev, *leaders])
        return _Asked(points, request.wanted, sites, slopes, numbers)

    branches = [functools.partial(written_out, request) for request in requests]
    return jax.lax.switch(best.phase - stage[-len(requests)].role, branches)


@functools.lru_cache(2 * CACHED_PROGRAMS)
@solver_code
def _stepper(
    setup: Setup, stage: Stage, structure: PyTreeDef, *types: PyTree
) -> tuple[Any, Any, _Asked]:
    """The compiled step of a stage, with zeros for the packed states and for a request."""
    blank = _blank(setup)

    def first(space: Space, best: Best) -> Any:
        problem = Problem(setup, space, Limits(best.gap, 0, 0))
        states = loop.first_states(stage, problem, best)
        packed = indexed({name: pack(state) for name, state in states.items()}, None)
        return states, (packed, _asked(stage, problem, Run(best, states)))

    def step(space: Space, limits: Limits, parts: PyTree, values: Values, ticks: Array) -> Any:
        def evaluate(_: Role, request: Request) -> Values:
            outputs = indexed(values.outputs, np.s_[: request.probes.size])
            if request.slopes is False or values.jacobians is None:
                return Values(outputs)
            return Values(outputs, jax.vmap(space.pull_back)(values.jacobians))

        problem = Problem(setup, space, indexed(limits, 0))
        run = Run.unpacked(blank, states, indexed(parts, 0), 0)
        run = loop.advance(stage, problem, evaluate, run, ticks, is_single=True)
        return indexed(run.packed, None), _asked(stage, problem, run)

    states, shapes = jax.eval_shape(first, structure.unflatten(types), blank)
    zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    short = stage[-1].role == Role.ROWS and setup.jacobian_rows <= SHORT
    return compiled(step, short=short, nested=True), zeros[0], zeros[1]


def _blank(setup: Setup) -> Best:
    vector = lambda size: jax.ShapeDtypeStruct((size,), setup.dtype)  # noqa: E731
    inner = vector(setup.inner) if setup.inner else None
    return unevaluated(
        setup, Outputs(vector(setup.pieces), vector(setup.constraints), np.int32(0), inner)
    )


class PythonRunner:
    def __init__(
        self,
        source: Source,
        objective: Objective,
        method: Method,
        layout: Layout,
        spaces: Space,
        size: int,
        resumed: Snapshot | None,
        history: bool,
    ) -> None:
        """The sizes of the outputs are those that are `resumed`, or else come with the first."""
        self._source, self._objective, self._spaces = source, objective, spaces
        self._outer: TracedOuter | None = None
        self._history = history
        self.capacity = Capacity(size, "in turn", 1)
        self.timings = dict[Hashable, float]()
        # By problem: the aux of its leading points, by the number of their evaluation.
        self.aux: dict[int, dict[int, Any]] = {}
        # A problem, some of its points and their outputs, if the host stopped within a tick.
        self.cut_short: tuple[int, np.ndarray, Outputs] | None = None
        self._first: tuple[int, np.ndarray, Outputs] | None = None
        n = layout.size if spaces.fixed is None else len(spaces.fixed.free)
        stored = {} if resumed is None else resumed.described
        self.is_set_up = "pieces" in stored
        inner = (stored.get(INNER) or 1) * objective.sees_inner
        sizes = stored.get("pieces", 1), stored.get("constraints", 0), inner
        equalities = int(resumed.arrays.get("equalities", 0)) if resumed else 0
        facts = objective.sees_pieces, objective.jac is not None
        # This refuses an oversized problem before its first, perhaps costly, evaluation.
        self._set_up(
            Setup(layout, method, n, spaces.box is not None, *sizes, *facts, equalities=equalities)
        )

    def _set_up(self, setup: Setup) -> None:
        self.setup = registry.with_phases(setup, [Sweeps()] * self._objective.sees_parts)
        with in_float64():
            memory.require_fit(self.setup)
        self.blank, self.stages = _blank(self.setup), loop.stages(self.setup, ATTEMPT)

    def probe(self, problem: int, points: np.ndarray) -> None:
        """Evaluate a problem's start ahead of its run, to learn the sizes of the outputs."""
        self._first = problem, points, self._source.outputs(problem, points)
        self.set_up_from(self._first[2])

    def set_up_from(self, outputs: Outputs) -> None:
        """From those of one point."""
        self._outer = None
        pieces, constraints, _, inner = self.through_outer(outputs)
        sizes = {"pieces": pieces.size, "constraints": constraints.size}
        sizes["equalities"] = self.description.equalities
        self.is_set_up = True
        self._set_up(
            dataclasses.replace(self.setup, **sizes, inner=0 if inner is None else inner.size)
        )

    @property
    def description(self) -> Description:
        return self._source.description

    @property
    def lacks_outer(self) -> bool:
        """Whether a Composite's outer has yet to be traced, from the first valid values."""
        return self._objective.outer is not None and self._outer is None

    def through_outer(self, outputs: Outputs) -> Outputs:
        """A source gives a Composite's inner values in place of the pieces."""
        outer, outline = self._objective.outer, self.description.pieces
        if outer is None or outline is None:  # The latter, if no point has been evaluated.
            return outputs._replace(inner=outputs.pieces if self.setup.inner else None)
        with in_float64():
            if self._outer is None:
                traced = TracedOuter.of(
                    outer, outline, self.setup.dtype, self._objective.sees_inner
                )
                self._outer = jax.device_put(traced)
            found = _apply_outer(self._outer, outputs._replace(aux=None))
        return jax.tree.map(np.asarray, found)._replace(aux=outputs.aux)

    def tiling(self, stage: Stage, has_states: bool) -> Tiling:
        return Tiling((1,))

    def loaded(self, group: Group, rows: np.ndarray) -> Group:
        best = indexed(unpack(self.blank, group.parts[BEST]), 0)
        outer = self._outer
        space = self._spaces.of_problem(rows[0])._replace(
            rest=[], outer=outer if self.setup.inner else None
        )
        with in_float64():
            types, structure = jax.tree.flatten(abstract(space))
            step, zeros, asked = _stepper(self.setup, group.stage, structure, *types)
            given = jax.device_put((space, group.limits))
        # A start that is not valid is never evaluated.
        starts = best.phase == Role.START and np.isfinite(best.point.x).all() and space.is_valid()
        asked = asked._replace(
            points=np.broadcast_to(space.expand(best.point.x), asked.points.shape),
            wanted=np.arange(len(asked.wanted)) < starts,
            numbers=np.array([best.nfev, best.point.outputs.aux]),
        )
        parts = {name: (zeros | group.parts)[name] for name in (*zeros, BEST)}
        return group._replace(
            parts=parts, data=_Next(functools.partial(step, *given), parts, asked)
        )

    def is_compiled(self, group: Group) -> bool:
        return False

    @property
    def _widths(self) -> tuple[int, int]:
        """Of the values and the constraints that the source gives."""
        setup = self.setup
        outline = self._objective.outer and self.description.pieces
        return setup.inner or (sum(outline.sizes) if outline else setup.pieces), setup.constraints

    def _outputs(self, problem: int, points: np.ndarray) -> Outputs:
        first = self._first
        if first is None or first[0] != problem:
            return self.check(self._source.outputs(problem, points))
        self._first = None
        return first[2]

    def check(self, outputs: Outputs) -> Outputs:
        """Against the sizes at x0. A Composite's outer is traced here, when it first can be."""
        wanted = self._widths
        if (given := (outputs.pieces.shape[1], outputs.constraints.shape[1])) != wanted:
            raise ValueError(
                f"Every point needs {wanted[0]} value(s) and {wanted[1]} constraint(s), "
                f"as at x0; got {given[0]} and {given[1]}."
            )
        if self.lacks_outer:
            self.through_outer(outputs)
        return outputs

    def outputs_at(self, problems: np.ndarray, x: np.ndarray) -> Outputs:
        parts = [
            self.through_outer(
                self._outputs(own, self._spaces.of_problem(own).expand(x[problems == own]))
            )
            for own in np.unique(problems)
        ]
        return jax.tree.map(
            lambda *rows: np.concatenate(rows), *(Outputs(*p[:2], None) for p in parts)
        )

    def _values(self, problem: int, asked: _Asked) -> Values | None:
        """For the whole request, with infinities at skipped points. None if it is cut short."""
        setup, points = self.setup, asked.points[asked.wanted]
        jacobians: Any = None
        nfev, *leaders = asked.numbers.tolist()
        if asked.sites is not None:
            rows = setup.inner or setup.pieces
            size = setup.layout.size
            jacobians = np.zeros((len(asked.sites), setup.jacobian_rows, size), setup.dtype)
            # These come first, since SciPy's jac=True keeps only its latest value.
            for index, (x, nudged) in enumerate(asked.sites.copy() if asked.slopes else ()):
                jacobians[index] = self._source.jacobian(problem, x, nudged, rows)
        whole = [np.full((len(asked.wanted), width), np.inf, setup.dtype) for width in self._widths]
        if len(points):
            outputs = self._outputs(problem, points)
            if len(outputs.pieces) < len(points):
                self.cut_short = problem, points, outputs
                return None
            whole[0][asked.wanted], whole[1][asked.wanted] = outputs[:2]
            if outputs.aux is not None:
                held = self.aux.get(problem, {})
                kept = {number: held.get(number) for number in leaders}
                self.aux[problem] = kept | dict(enumerate(outputs.aux, nfev))
        numbers = np.cumsum(asked.wanted, dtype=np.int32) + np.int32(nfev - 1)
        return Values(self.through_outer(Outputs(whole[0], whole[1], numbers)), jacobians)

    def advanced(self, group: Group, ticks: int) -> Group:
        step, parts, asked, ticks = group.data
        if (values := self._values(int(group.problems[0]), asked)) is None:
            return group
        with in_float64():
            parts, asked = step(parts, values, np.int32(ticks))
        summary, asked = jax.tree.map(np.asarray, (parts[BEST], asked))
        history = None
        if self._history and ticks:
            history = indexed(loop.history_row(unpack(self.blank, summary)), None)
        following = _Next(step, parts, asked, 1)
        return group._replace(parts=parts | {BEST: summary}, data=following, history=history)

    def take_in(self, best: Best, problem: int, points: np.ndarray, outputs: Outputs) -> None:
        """Write into a table the outputs at some points that no phase will be told of."""
        own = indexed(best.point.outputs, problem)
        outputs = self.through_outer(outputs)
        values, violations = summarised(outputs).T
        first = int(best.nfev[problem])
        least, violation = summarised(own)
        best.nfev[problem] += len(values)
        values = np.where((violations <= violation) & ~np.isnan(values), values, np.inf)
        row = np.argmin(values)
        x = self._spaces.of_problem(problem).enter(points)
        # Under random noise `fun` is a mean, which a lucky draw must not replace.
        if values[row] < least and not best.noise_report.random[problem]:
            best.radius[problem] += np.linalg.norm(
                points[row] - self._spaces.of_problem(problem).expand(best.point.x[problem])
            )
            own.pieces[:], own.constraints[:] = outputs.pieces[row], outputs.constraints[row]
            best.point.x[problem] = x[row]
            best.point.outputs.aux[problem] = first + row
            self.aux.setdefault(problem, {})[int(first + row)] = outputs.aux and outputs.aux[row]
