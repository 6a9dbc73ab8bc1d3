"""What a batch is asked to solve."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dgjax._loops.batch.ledger import Held
from dgjax._loops.compiled.program import Program
from dgjax._loops.spec import ProblemSpec
from dgjax._space.jax_objective import Inputs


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
    starts: np.ndarray  # in the user's variables
    seeds: np.ndarray
    continued: Continued | None = None
