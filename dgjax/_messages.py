"""Why a run ended and what to do next, in words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dgjax._status import Status

_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: fun is within about `gap` of a local minimum.",
    Status.TARGET_REACHED: "Reached the target value.",
    Status.MAX_EVALS: (
        "The evaluation budget ran out. Raise max_evals, and pass resume=result to carry on."
    ),
    Status.MAX_TIME: "The time limit ran out. Pass resume=result to carry on.",
    Status.STALLED: (
        "Stalled: restarts made no progress, but x could not be certified. f may be "
        "discontinuous or not finite near x. Describe its domain with bounds= or constraints=."
    ),
    Status.IMPRECISE: (
        "Rounding errors in f ended the run, and fun may still be far above the minimum; see "
        "`gap`. Take any huge constant or outlier out of f. Centre the data, so that no large "
        "terms cancel."
    ),
    Status.FLAT: (
        "f is flat around x0: even wide probes found no lower value. Check that f depends on x, "
        "has data and is not rounded, or try another x0 or a larger scale=."
    ),
    Status.UNBOUNDED: (
        "f seems unbounded below, or keeps falling as x heads for infinity, as on classes that "
        "can be separated. Check its sign, or add a penalty, bounds or constraints."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met; see `violation`. Check that they are consistent, or "
        "start from a feasible x0."
    ),
    Status.NONFINITE_VALUE: (
        "f, or a constraint, is NaN or +inf at x0. Check the data for NaN, and start from a point "
        "where f is finite."
    ),
    Status.NO_DATA: (
        "There are no data to fit: every term of f is masked, has no weight, or is NaN at x0."
    ),
    Status.NONFINITE_START: "x0 holds NaN or an infinity. Start from a finite point.",
    Status.INVALID_INPUT: (
        "A lower bound exceeds its upper bound or is NaN, a scale is not positive and finite, or "
        "f or its data have changed since the run that was resumed."
    ),
    Status.CALLBACK_STOP: "Stopped by the callback. Pass resume=result to carry on.",
    Status.INTERRUPTED: "Interrupted; x is the best point so far. Pass resume=result to carry on.",
}
_JAC_FAILED = (
    "The gradients from jac were NaN or disagreed with the values, so the run went on from values "
    "alone. Look for stop_gradient, rounding, argmax, a NaN in a where, or a slip in a formula."
)
_ENDS_OF_PRECISION = (Status.CONVERGED, Status.IMPRECISE, Status.STALLED)
_MORE_DIGITS = (
    " This run used float32; for more digits use a float64 x0, after "
    "jax.config.update('jax_enable_x64', True)."
)
NAN_IN_DATA = (
    "f is NaN at x0, and {}. Drop such entries, or skip them with jnp.nansum, jnp.nanmean or "
    "sum(where=...)."
)
BEST_OF_MANY = (
    "This is the best of many runs; `minima` lists {}, and f may still be lower elsewhere."
)
_PLATEAU = (
    "f made progress and then reached a plateau: a step of a staircase, or a region where some "
    "variables have lost their influence or run away. x may be a minimiser, but nothing shows it. "
    "Try another x0, or bounds."
)
_SETTLED = "Stopped, since more evaluations gain little. To go on, give max_evals or max_time."
_RANDOM = "f is noisy: its values at x have a standard deviation of about {noise:.2g}."
_AVERAGED = (
    "x is an estimate of the minimiser, and fun the mean of {samples:.0f} fresh values there."
)
_LUCKIEST = "The run ended before it averaged any, so fun is the lowest draw and too low."
_REPEATABLE = (
    "f is rough: it gives the same value at the same point, but jumps by about {noise:.2g} between "
    "nearby ones, so x cannot be certified. Tighten the tolerance of any inner solver, and give "
    "the edges of f's domain as bounds= or constraints=."
)


class NoiseReport(NamedTuple):
    """What a run has found out about the roughness of f."""

    noise: Any = 0.0  # its size
    random: Any = False
    samples: Any = 0.0  # behind `fun`; 0 if that is the lowest value seen
    fell: Any = False  # f has, since x0


def _sentences(
    code: int, roughness: NoiseReport, float32: bool, wording: Mapping[Status, str]
) -> tuple[str, ...]:
    status = Status(code)
    first = wording.get(status, _MESSAGES[status]).replace("{", "{{").replace("}", "}}")
    if roughness.random:
        first = _SETTLED if status == Status.STALLED else first
        return first, _RANDOM, _AVERAGED if roughness.samples else _LUCKIEST
    if status == Status.FLAT:
        return (_PLATEAU if roughness.fell else first,)
    if roughness.noise and status in (Status.STALLED, Status.MAX_EVALS, Status.MAX_TIME):
        return _SETTLED if status == Status.STALLED else first, _REPEATABLE
    return (first + _MORE_DIGITS * (float32 and status in _ENDS_OF_PRECISION),)


def message(
    status: Any,
    roughness: NoiseReport,
    jac_failed: Any,
    float32: bool,
    wording: Mapping[Status, str],
) -> str:
    """For a batch, a line for each kind of ending, with its median noise.

    `wording` replaces the first sentence for some statuses.
    """
    codes, *columns = np.broadcast_arrays(*map(np.ravel, (status, *roughness)))
    kinds: dict[tuple[int, tuple[str, ...]], list[int]] = {}
    for index, (code, *found) in enumerate(zip(codes.tolist(), *columns, strict=True)):
        kinds.setdefault(
            (code, _sentences(code, NoiseReport(*found), float32, wording)), []
        ).append(index)
    counted = []
    for (_, sentences), runs in sorted(kinds.items()):
        typical = NoiseReport(*(np.median(column[runs].astype(float)) for column in columns))
        counted.append((len(runs), " ".join(sentences).format(**typical._asdict())))
    if failed := int(np.sum(jac_failed)):
        counted.append((failed, _JAC_FAILED))
    if np.ndim(status) == 0:
        return " ".join(line for _, line in counted)
    return "\n".join(f"{count} of {len(codes)}: {line}" for count, line in counted)
