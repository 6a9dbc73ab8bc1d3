"""What runs next: the one table of transitions between phases."""

import enum
from collections.abc import Container

import jax.numpy as jnp
import numpy as np
from jax import Array


class Phase(enum.IntEnum):
    """Checkpoints store these numbers."""

    ROWS = 0  # the row method, for an objective whose terms can be seen
    DESCENT = 1  # on given gradients, in O(n) memory
    CALIBRATION = 2  # finds the units of the variables
    SURVEY = 3  # measures the noise in f
    METHOD = 4  # the bundle method, one of the paper's, or the subspace method
    SMOOTHING = 5  # for a rough f
    IMPORTED = 6  # takes in the points that a checkpoint of an older format was waiting for


class Exit(enum.IntEnum):
    """How a step leaves its phase."""

    STAY = 0
    DONE = 1
    ROUGH = 2  # f is too rough for gradients
    RESTART = 3  # from the best point


TRANSITIONS = {
    (Phase.ROWS, Exit.DONE): Phase.DESCENT,
    (Phase.DESCENT, Exit.DONE): Phase.CALIBRATION,
    (Phase.CALIBRATION, Exit.DONE): Phase.SURVEY,
    (Phase.CALIBRATION, Exit.RESTART): Phase.CALIBRATION,
    (Phase.SURVEY, Exit.DONE): Phase.METHOD,
    (Phase.SURVEY, Exit.ROUGH): Phase.SMOOTHING,
    (Phase.SURVEY, Exit.RESTART): Phase.CALIBRATION,
    (Phase.METHOD, Exit.RESTART): Phase.CALIBRATION,
    (Phase.SMOOTHING, Exit.DONE): Phase.CALIBRATION,
    (Phase.IMPORTED, Exit.RESTART): Phase.CALIBRATION,
}


def successor(phase: Phase, exit: Exit, absent: Container[Phase]) -> Phase:
    """A phase that a run does without is done at once."""
    following = TRANSITIONS.get((phase, exit), phase)
    return successor(following, Exit.DONE, absent) if following in absent else following


def next_phase(phase: Array, exit: Array, absent: Container[Phase]) -> Array:
    table = np.array([[successor(p, e, absent) for e in Exit] for p in Phase], np.int32)
    return jnp.take(table.ravel(), phase * len(Exit) + exit, mode="clip")
