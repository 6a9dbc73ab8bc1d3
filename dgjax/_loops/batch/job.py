"""What the host loop is asked to solve, and the problems that wait their turn."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from dgjax._loops.compiled.program import Program
from dgjax._loops.loop import Loop
from dgjax._loops.spec import ProblemSpec
from dgjax._numerics.arrays import Tree
from dgjax._space.jax_objective import Inputs


class Held(NamedTuple):
    """Some problems, with their states in one phase along a leading axis; or None before x0."""

    problems: np.ndarray
    states: Any


def joined(parts: list[Held]) -> Held:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *v: np.concatenate(v), *parts)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_own(shared: Tree, batched: tuple[bool, ...], own: list[Any]) -> Tree:
    """The inputs of one problem."""
    given, is_own = iter(own), iter(batched)
    return jax.tree.map(lambda leaf: next(given) if next(is_own) else leaf, shared)


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """If they are a range, by which NumPy needs no copy."""
    if len(indices) and np.array_equal(indices, indices[0] + np.arange(len(indices))):
        return slice(int(indices[0]), int(indices[0]) + len(indices))
    return indices


class Continued(NamedTuple):
    """Of a batch that is one of a series on the same problem."""

    held: list[Held]  # to go on from; those that stop at a limit are all kept for the next
    width: int  # the most problems in any


@dataclasses.dataclass
class Job:
    """A batch's inputs; every array but those of `inputs` has the problem's index first."""

    program: Program
    spec: ProblemSpec
    inputs: Inputs  # the first problem's
    batched: tuple[bool, ...]  # which leaves of the inputs differ between problems
    own: list[Any]  # those leaves
    x0: np.ndarray  # in the solver's variables
    seeds: np.ndarray
    history: bool = False
    schedule: str | None = None
    chunk_size: int | None = None
    mesh: Mesh | None = None  # over which to share the problems
    continued: Continued | None = None
    tick_by_tick: bool = False  # every round is one tick
    last: Loop = Loop.SMOOTHING  # problems that need a later loop are left waiting

    def __post_init__(self) -> None:
        if self.program.runs_in_python:
            self.schedule, self.chunk_size, self.mesh = "map", 1, None
