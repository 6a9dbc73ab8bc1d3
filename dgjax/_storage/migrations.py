"""From the arrays of an older checkpoint format to those of the current one.

A migration works on names and NumPy arrays alone. Each run in a file has its arrays under a prefix:
none, or the problem's number in a batch with `jit=False`. In a compiled batch they are stacked
along a first axis. Parts of a state or a summary that a migration leaves out are restored as zeros.
"""

from collections.abc import Callable

import numpy as np

from dgjax._storage.snapshot import INCOMPLETE

Arrays = dict[str, np.ndarray]


def from_format_1(arrays: Arrays) -> Arrays:
    """Format 2 measures in the variables' own units, and knows the gap."""
    return _each_run(_run_from_format_1, arrays)


def from_format_2(arrays: Arrays) -> Arrays:
    """Format 3 has the row method. Older runs go on in the bundle method, which follows that."""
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
        "state/episode/certified": np.zeros(descent.shape, bool),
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
    # The bundle method takes in the values at the outstanding points, then starts an episode.
    bases, ends = run["state/probes/bases"][..., None, :], run["state/probes/ends"][..., None, :]
    return {name: array for name, array in run.items() if not name.startswith("state/method/")} | {
        "state/probes/paths": np.where(np.tri(x.shape[-1], dtype=bool), ends, bases),
        "state/opening/active": np.ones(descent.shape, bool),
        "state/episode/foreign": np.ones(descent.shape, bool),
    }


def _run_from_format_2(run: Arrays) -> Arrays:
    """Only "composite" has changed. It takes in its outstanding points, then starts an episode."""
    if "state/method/convex" not in run:
        return run
    trials, skipped = run["state/probes/trials"], run["state/skipped/trials"]
    count = 5 if "state/gradients/taken" in run else 4 if trials.dtype == np.float32 else 3
    chosen = np.minimum(np.arange(count), trials.shape[-2] - 1)
    opens = ~run["state/episode/smoothing"]
    return {name: array for name, array in run.items() if not name.startswith("state/method/")} | {
        INCOMPLETE: np.array(True),
        "state/probes/trials": trials[..., chosen, :],
        "state/skipped/trials": skipped[..., chosen] | (chosen < np.arange(count)),
        "state/calibration/rounds_left": 0 * run["state/calibration/rounds_left"],
        "state/opening/active": opens | run["state/opening/active"],
        "state/episode/foreign": opens,
    }
