"""Why a run ended, and what a tick did."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. Only `CONVERGED` and `TARGET_REACHED` count as success."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    STALLED = 5
    FLAT = 6
    UNBOUNDED = 7
    INFEASIBLE = 8
    NONFINITE_VALUE = 9
    NONFINITE_START = 10
    INVALID_INPUT = 11
    CALLBACK_STOP = 12
    INTERRUPTED = 13
    IMPRECISE = 14
    NO_DATA = 15


class Step(enum.IntEnum):
    """What a tick did, as recorded in `Result.history.step`."""

    OPENING = 0  # a start or restart, which also measures the noise
    SERIOUS = 1  # the centre moved
    NULL = 2  # the centre stayed and the bundle was enriched
    SEARCH = 3  # the line search goes on
    SHRINK = 4  # the radius was reduced
