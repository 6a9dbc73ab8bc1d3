"""From the arrays of an older checkpoint format to those of the current one.

A migration works on names and NumPy arrays alone. Each run in a file has its arrays under a prefix:
none, or the problem's number in a batch with `jit=False`. In a compiled batch they are stacked
along a first axis. Parts of a state or a summary that a migration leaves out are restored as zeros.
"""

from collections.abc import Callable

import numpy as np

from dgjax._machine.transitions import Phase
from dgjax._storage.snapshot import INCOMPLETE

Arrays = dict[str, np.ndarray]


def from_format_1(arrays: Arrays) -> Arrays:
    """Format 2 measures in the variables' own units, and knows the gap."""
    return _each_run(_run_from_format_1, arrays)


def from_format_3(arrays: Arrays) -> Arrays:
    """The bundle method has yet to look for a valley, and no feasible point counts as far."""
    beside = {"method/progress/testing": "method/ground", "penalty/spreads": "penalty/distances"}
    return arrays | {
        name.removesuffix(old) + new: np.zeros_like(array)
        for name, array in arrays.items()
        for old, new in beside.items()
        if name.endswith(old)
    }


def from_format_2(arrays: Arrays) -> Arrays:
    """Format 3 stores each phase apart. It has the row method, which older runs do without."""
    arrays = {k.replace("summary/terrain/", "summary/roughness/"): v for k, v in arrays.items()}
    return _each_run(_run_from_format_2, arrays)


def _each_run(migrate: Callable[[Arrays], Arrays], arrays: Arrays) -> Arrays:
    arrays = dict(arrays)
    for prefix in [name.removesuffix("state/status") for name in arrays if _is_status(name)]:
        run = {k.removeprefix(prefix): arrays.pop(k) for k in list(arrays) if k.startswith(prefix)}
        arrays |= {prefix + name: array for name, array in migrate(run).items()}
    return arrays


def _is_status(name: str) -> bool:
    return name.endswith("state/status")


def _run_from_format_1(run: Arrays) -> Arrays:
    x, descent = run["state/centre/x"], run["state/scales/descent"]
    run |= {
        INCOMPLETE: np.array(True),
        # A finished run stays finished, though the default is now ten times smaller.
        "tol": run["tol"] / 16,
        "state/scales/floor": np.broadcast_to(run["state/scales/floor"][..., None], x.shape),
        "state/scales/fall": descent,
        "state/scales/lagging": run.pop("state/scales/trailer"),
        "state/episode/lower_bound": np.full_like(descent, -np.inf),
    }
    if "summary/fun" in run:
        run["summary/gap"] = np.full_like(run["summary/fun"], np.inf)
    if "state/method/root" not in run:
        return run

    if (weights := run["state/penalty/weights"]).shape[-1]:
        run["state/certificate/multipliers"] = np.full_like(weights, np.nan)
        if "summary/fun" in run:
            shape = (len(run["summary/fun"]), weights.shape[-1])
            run["summary/multipliers"] = np.full(shape, np.nan, weights.dtype)
    bases, ends = run["state/probes/bases"][..., None, :], run["state/probes/ends"][..., None, :]
    return run | {"state/probes/paths": np.where(np.tri(x.shape[-1], dtype=bool), ends, bases)}


# Where the parts of a state have moved in format 3. The first that matches counts; None drops it.
_MOVES = {
    "probes/": "request/probes/",
    "skipped/": "request/skipped/",
    "prelude/phase": "descent/stage",
    "prelude/descent/metric/turns": "descent/descent/metric/slope_changes",
    "prelude/descent/metric/turn_squares": "descent/descent/metric/change_squares",
    "prelude/": "descent/",
    "method/": "method/",
    "smoothing/": "smoothing/",
    "calibration/lengths": "shared/lengths/each",
    "calibration/gain": "shared/lengths/gain",
    "calibration/": None,
    "opening/width": "shared/precision/width",
    "opening/quantised": "shared/precision/quantised",
    "opening/": None,
    "episode/certified": None,
    "episode/": "shared/attempts/",
    "scales/unit": "shared/precision/unit",
    "scales/noise": "shared/precision/noise",
    "scales/magnitude": "shared/precision/magnitude",
    "": "shared/",
}


def _run_from_format_2(run: Arrays) -> Arrays:
    """A bundle method, or a run in its warm-up, takes in its outstanding points and restarts."""
    state = {k.removeprefix("state/"): run.pop(k) for k in list(run) if k.startswith("state/")}
    restarts = state["opening/active"]
    if "probes/paths" in state:
        state = _with_black_box_trials(state)
        state = {name: array for name, array in state.items() if not name.startswith("method/")}
        restarts = np.ones_like(restarts)
    phases = {
        Phase.SMOOTHING: state.get("episode/smoothing", False),
        Phase.DESCENT: state.get("prelude/phase", 0) != 0,
        Phase.IMPORTED: restarts,
    }
    phase = np.select(np.broadcast_arrays(*phases.values()), list(phases), Phase.METHOD)
    for name, array in state.items():
        old, new = next(move for move in _MOVES.items() if name.startswith(move[0]))
        if new is not None:
            run[f"state/{new}{name.removeprefix(old)}"] = array
    return run | {INCOMPLETE: np.array(True), "state/phase": phase.astype(np.int32)}


def _with_black_box_trials(state: Arrays) -> Arrays:
    """As many as the black-box method has, which now follows "finite_max" and "composite"."""
    trials = state["probes/trials"]
    skipped = state.get("skipped/trials", np.zeros(trials.shape[:-1], bool))
    count = 5 if "gradients/taken" in state else 4 if trials.dtype == np.float32 else 3
    chosen = np.minimum(np.arange(count), trials.shape[-2] - 1)
    return state | {
        "probes/trials": trials[..., chosen, :],
        "skipped/trials": skipped[..., chosen] | (chosen < np.arange(count)),
    }
