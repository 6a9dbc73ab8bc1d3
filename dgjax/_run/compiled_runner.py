"""Problems of a JAX objective, advanced by compiled calls of a fixed width, tile after tile."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._numerics.arrays import Tree, indexed
from dgjax._numerics.lapack import ROUTINES, one_matrix_at_a_time
from dgjax._phase.protocol import Role
from dgjax._problem.jax_objective import Inputs
from dgjax._problem.outputs import Outputs
from dgjax._run import loop, memory, sharding
from dgjax._run.compiling import SHORT, compiled
from dgjax._run.devices import on_cpu, on_device
from dgjax._run.loop import BEST, Run, Stage
from dgjax._run.monitor import Monitor
from dgjax._run.packing import pack
from dgjax._run.preparing import Prepared
from dgjax._run.program import Program
from dgjax._run.runner import Group, Runner
from dgjax._run.tiles import Capacity, Tiling
from dgjax._types import PyTree

# An array that fits in one core's cache is done before another thread has woken.
_WORTH_THREADS_BYTES = 2 * 2**20


def with_own(shared: Tree, batched: tuple[bool, ...], own: list[Any]) -> Tree:
    """The inputs of one problem: its `own` leaves in place of those that are `batched`."""
    given, is_own = iter(own), iter(batched)
    return jax.tree.map(lambda leaf: next(given) if next(is_own, False) else leaf, shared)


@dataclasses.dataclass(frozen=True)
class _Round:
    """What one compiled call does."""

    program: Program
    stage: Stage
    tiling: Tiling
    batched: tuple[bool, ...]
    history: bool

    def _one(self, shared: Inputs, ticks: Array, slot: PyTree) -> tuple[Any, Any, Array]:
        """The parts of one problem's run, its history, and the ticks that it took."""
        own, limits, parts = slot
        program = self.program
        pauses = self.tiling.pauses
        states = program.blank_states(self.stage) if pauses else {}
        before = Run.unpacked(program.blank, states, parts, self.tiling.ticks * self.history)
        inputs = with_own(shared, self.batched, own)
        problem, evaluate = program.problem(self.stage, inputs, limits, before.best.x0)
        run = loop.advance(self.stage, problem, evaluate, before, ticks, is_new=not pauses)
        return run.packed, run.history, run.best.nit - before.best.nit

    def _side_by_side(self, shared: Inputs, ticks: Array, slots: PyTree) -> tuple[Any, Any, Array]:
        one = functools.partial(self._one, shared, jnp.minimum(ticks, self.tiling.ticks))
        if len(slots[1].tol) == 1:
            return indexed(one(indexed(slots, 0)), None)
        reading = self.program.reading
        is_plain = self.program.is_exact and self.stage[-1].role < Role.DESCENT
        is_plain = (
            is_plain and reading is not None and reading.graph.primitives.isdisjoint(ROUTINES)
        )
        return (jax.vmap(one) if is_plain else one_matrix_at_a_time(jax.vmap(one)))(slots)

    def __call__(
        self, shared: Inputs, ticks: Array, used: Array, *slots: PyTree
    ) -> tuple[Any, Any]:
        """If it pauses, the `ticks` are for all the tiles together."""
        count = len(used)
        tile = self.tiling.tile
        if tile is None or tile >= count:
            return self._side_by_side(shared, ticks, slots)[:2]

        def in_turn(left: Array, tile: Any) -> tuple[Array, Any]:
            run = jax.jit(
                lambda: self._side_by_side(shared, left - (left == 0), tile[1]), inline=True
            )
            if self.tiling.pauses:
                parts, history, taken = run()
                return left - taken.max(), (parts, history)
            blank = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(run))
            return left, jax.lax.cond(tile[0][0], run, blank)[:2]

        tiles = jax.tree.map(lambda v: v.reshape(count // tile, tile, *v.shape[1:]), (used, slots))
        reached = jax.lax.scan(in_turn, ticks, tiles)[1]
        return jax.tree.map(lambda v: v.reshape(count, *v.shape[2:]), reached)

    def compiled(self, mesh: Mesh | None) -> Callable[..., Any]:
        """Each device of the mesh works on its own slots, so none of this needs a collective."""
        program = self.program
        of_rows = self.stage[-1].role < Role.DESCENT
        specs = (sharding.REPLICATED,) * 2 + (sharding.SPLIT,) * 4
        fun = sharding.on_each_device(program.replicated(self), mesh, specs, sharding.SPLIT)
        if of_rows:
            short = program.point_bytes <= SHORT * program.setup.dtype.itemsize
            return compiled(fun, short=short, nested=not program.is_exact)
        is_large = program.point_bytes * program.setup.tick_size >= _WORTH_THREADS_BYTES
        is_large &= self.tiling.widths == (1,)
        # The gradient of a sparse objective is a scatter.
        is_sparse = any(
            re.match("gather|scatter|bc(oo|sr)", name) for name in program.autodiff.primitives
        )
        scatters = is_large and is_sparse and program.setup.gradients
        return compiled(fun, serial=not is_large, quick=not scatters, nested=True)


class CompiledRunner:
    def __init__(
        self,
        prepared: Prepared,
        capacity: Capacity,
        history: bool,
        monitor: Monitor,
        batched: tuple[bool, ...] = (),
        own: Sequence[Any] = (),
    ) -> None:
        """`own` are the leaves of the inputs that are `batched`, with a row for each problem."""
        program = self._program = prepared.program
        self.setup = program.setup
        self.blank = program.blank
        self.stages = program.stages
        self.capacity = capacity
        self.description = prepared.functions.description
        self._batched, self._own, self._history = batched, own, history
        self._each_tick = monitor.callback is not None and capacity.size == 1
        self._mesh = None if capacity.devices is None else monitor.mesh
        self._place = functools.partial(sharding.place, mesh=monitor.mesh)
        self._shared = self._place(on_device(prepared.inputs))
        # An objective that loops or calls out may take any time on other inputs.
        graph = program.key.graphs.outputs
        is_steady = graph.is_pure and graph.primitives.isdisjoint({"while", "cond"})
        is_steady &= not self.setup.gradients and capacity.size == 1
        self.timings = program.variants.setdefault(Runner, {}) if is_steady else {}

    def tiling(self, stage: Stage, has_states: bool) -> Tiling:
        own_bytes = memory.size_in_bytes(self._own) // self.capacity.size
        must_pause = has_states or self._each_tick
        return self.capacity.tiling(self._program, stage, own_bytes, must_pause, self._history)

    def _spread(self, tree: PyTree) -> Any:
        return self._place(tree) if self._mesh is None else self._place(tree, spec=sharding.SPLIT)

    def loaded(self, group: Group, rows: np.ndarray) -> Group:
        program = self._program
        key = (pack, group.stage)
        zeros: dict[str, Any] = {}
        if group.tiling.pauses:
            if key not in program.variants:
                blanks = program.blank_states(group.stage).items()
                program.variants[key] = {name: jax.eval_shape(pack, like) for name, like in blanks}
            xp = np if on_cpu() or self._mesh else jnp
            zeros = jax.tree.map(
                lambda v: xp.zeros((len(rows), *v.shape), v.dtype), program.variants[key]
            )
        parts = {name: (zeros | group.parts)[name] for name in (*zeros, BEST)}
        is_range = np.array_equal(rows, rows[0] + np.arange(len(rows)))
        chosen = np.s_[rows[0] : rows[-1] + 1] if is_range else rows
        # The data cross to the device once, or are taken where they are.
        own = [
            leaf[chosen] if isinstance(leaf, np.ndarray) else _rows_of(leaf, rows.astype(np.int32))
            for leaf in self._own
        ]
        data = group.problems >= 0, on_device(own) if group.tiling.pauses else own, group.limits
        return group._replace(parts=parts, data=self._spread(data))

    def _key(self, group: Group) -> tuple[Any, ...]:
        return (
            group.stage,
            group.tiling,
            self._batched,
            self._history,
            len(group.problems),
            self._mesh,
        )

    def is_compiled(self, group: Group) -> bool:
        return self._key(group) in self._program.variants

    def advanced(self, group: Group, ticks: int) -> Group:
        key = self._key(group)
        variants = self._program.variants
        if (run := variants.get(key)) is None:
            run = variants[key] = _Round(self._program, *key[:4]).compiled(self._mesh)
        count = self._place(np.int32(1 if self._each_tick else ticks))
        parts, history = run(self._shared, count, *group.data, self._spread(group.parts))
        return group._replace(parts=parts | {BEST: sharding.fetch(parts[BEST])}, history=history)

    def outputs_at(self, problems: np.ndarray, x: np.ndarray) -> Outputs:
        program, batched = self._program, self._batched

        def at(shared: Inputs, own: list[Any], x: Array) -> Outputs:
            one = lambda own, x: program.at(with_own(shared, batched, own), x)  # noqa: E731
            return jax.lax.map(lambda row: Outputs(*one(*row)[:2], None), (own, x))

        run = program.variants.setdefault((Outputs, batched), compiled(at))
        width = memory.default_chunk_size(memory.size_in_bytes(self._own) // self.capacity.size)
        shared = sharding.fetch(self._shared)
        starts = range(0, len(x), width)
        parts = (
            run(
                shared,
                sharding.fetch(indexed(list(self._own), problems[i : i + width])),
                x[i : i + width],
            )
            for i in starts
        )
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


_rows_of = jax.jit(indexed)
