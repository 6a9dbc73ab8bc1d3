"""What users own in a checkpoint of format 1, 2 or 3, under the names of the current one.

That is the best point with its value and aux, the counts, the history, the result of a run that has
ended, and the points that a `Solver` has handed out. The state of a method is left behind, so a run
that goes on does so from its best point.

A file held one run, a compiled batch with a `summary` of every problem, or the runs of a Python
batch or a search, each under its number.
"""

import json
from typing import Any

import numpy as np

from dgjax._status import Status
from dgjax._storage import plain_data

Arrays = dict[str, Any]

# From the names in a summary to those in a `Best`. Names that are not listed have stayed.
_RENAMED = {
    "x": "point/x",
    "fun": "point/outputs/pieces",
    "constraints": "point/outputs/constraints",
    "aux": "point/outputs/aux",
    "weights": "certificate/weights",
    "multipliers": "certificate/multipliers",
    "gradients/taken": "njev",
    "gradients/failed": "jac_failed",
    "terrain": "noise_report",
    "roughness": "noise_report",
    "noise": "noise_report/noise",
}
# The status of a run that stopped at one of these was no ending.
_LIMITS = (Status.MAX_EVALS, Status.TARGET_REACHED)
# The stages of the row method in format 3.
_SWEEP, _CERTIFIED, _INFEASIBLE = 0, 5, 7


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _in_user_units(run: Arrays, x: np.ndarray) -> np.ndarray:
    x = x * run.get("space/scale", 1)
    if (source := run.get("space/fixed/source")) is None:
        return x
    return np.where(source >= 0, x[..., source], run["space/fixed/values"])


def _of_state(run: Arrays) -> Arrays:
    """The summary of a single run, which was not stored but worked out from its state."""
    own = _under("state/shared/", run) or _under("state/", run) or _under("rows/record/", run)
    outputs, duals = _under("best/outputs/", own), _under("rows/method/duals/", run)
    fun = outputs["pieces"].max()
    count = len(outputs["constraints"])
    found = {"fun": fun, "constraints": outputs["constraints"], "x": own["best/x"]}
    found |= {k: v for k, v in (own | outputs).items() if k.startswith(("n", "aux", "gradients/"))}
    found |= _under("certificate/", own) | {"status": own["status"]}
    if "x0" in own:
        stage = run["rows/method/stage"]
        endings = {_CERTIFIED: Status.CONVERGED, _INFEASIBLE: Status.INFEASIBLE}
        found |= {
            "status": own["status"] or endings.get(int(stage), Status.RUNNING),
            "gap": duals["gap"] if stage == _CERTIFIED else np.inf,
            "gradient": duals["rate"] * duals["gradient"],
            "multipliers": duals["rate"] * duals["values"][len(duals["values"]) - count :],
            "weights": duals.get("weights", 0.0),
            "radius": np.linalg.norm(run["rows/method/differences/taken"]),
            "centre": run["rows/method/differences/base/x"],
        }
    else:
        bound = own.get("attempts/lower_bound", own.get("episode/lower_bound", -np.inf))
        scatter, level = (own.get(f"roughness/{name}", 0.0) for name in ("scatter", "level"))
        samples = own.get("roughness/samples", 0.0)
        found |= {"gap": fun - bound if fun >= bound else np.inf, "roughness/samples": samples}
        found |= {"roughness/noise": max(scatter, level), "roughness/random": samples > 0}
    scale = run.get("space/scale", 1)
    way = np.linalg.norm(found["x"] - found.pop("centre"))
    return found | {
        "stationarity": np.linalg.norm(found.pop("gradient") / scale),
        "radius": (found["radius"] + way) * np.max(scale),
    }


def _of_summary(run: Arrays) -> Arrays:
    found = _under("summary/", run)
    floats = [found.pop(f"floats/{index}") for index in range(len(_under("floats/", found)))]
    x = np.concatenate([v.reshape(*found["fun"].shape, -1) for v in floats], axis=-1)
    return found | {"x": x[..., run.get("space/fixed/free", np.s_[:])] / run.get("space/scale", 1)}


def _outstanding(run: Arrays) -> np.ndarray | None:
    """The points that a run of a Python objective was waiting for, in the solver's variables."""
    own = _under("state/request/", run) or _under("state/", run)
    rows = _under("rows/method/", run)
    mover = _under("state/smoothing/mover/", run)
    box = run.get("space/box/lower", -np.inf), run.get("space/box/upper", np.inf)
    if rows and rows["stage"] != _SWEEP:
        return rows["trial/x"][None]
    if rows:  # A step that would leave the box was reversed, if that took it further.
        x, steps = rows["centre/x"], rows["differences/steps"]
        ahead, back = np.clip([x + steps, x - steps], *box)
        ends = np.where((ahead == x + steps) | (abs(ahead - x) >= abs(back - x)), ahead, back)
        return np.where(np.tri(len(x), dtype=bool), ends, x)
    if run.get("state/phase") == 5 or run.get("state/episode/smoothing"):
        if "axes" not in mover or not run["state/smoothing/age"]:
            return None  # These were drawn or placed only when they were asked for.
        probes = mover["x"] + np.concatenate([0 * mover["axes"][:1], mover["axes"], -mover["axes"]])
        return np.clip([*[run["state/smoothing/estimate/x"]] * 2, *probes], *box)
    bases, ends = own["probes/bases"][:, None], own["probes/ends"][:, None]
    paths = own.get("probes/paths", np.where(np.tri(bases.shape[-1], dtype=bool), ends, bases))
    swept: Any = [] if own.get("skipped/sweeps") else np.concatenate([bases, paths], axis=1)
    trials = own["probes/trials"]
    trials = trials[~own.get("skipped/trials", np.zeros(len(trials), bool))]
    return np.clip(np.concatenate([*swept, trials]), *box)


def _gathered(runs: dict[int, Arrays], whole: Arrays, size: int) -> Arrays:
    """Single runs as the rows of a table, of which `whole` may have some columns already."""
    for number, run in runs.items():
        own = _of_summary(run) if "summary/fun" in run else _of_state(run)
        for name, value in own.items():
            if name not in whole:
                unknown = np.inf if name in ("stationarity", "radius") else 0
                whole[name] = np.full((size, *np.shape(value)), unknown, np.result_type(value))
            whole[name][number] = value
    return whole


def _histories(runs: dict[int, Arrays], size: int) -> Arrays:
    whole: Arrays = {}
    longest = max((len(run.get("history/fun", ())) for run in runs.values()), default=0)
    for number, run in runs.items():
        for name, column in _under("history/", run).items():
            padding = -1 if column.dtype.kind == "i" else np.nan
            rows = whole.setdefault(
                f"history/{name}", np.full((size, longest), padding, column.dtype)
            )
            rows[number, : len(column)] = column
    return whole


def upgraded(
    arrays: Arrays, signature: dict[str, Any], version: int
) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the signature. A run is no longer bound to the method that began it."""
    parts = signature.pop("parts", None)
    runs = {0: arrays} if parts is None else {int(k): _under(f"{k}/", arrays) for k in parts}
    first = next(iter(runs.values()), {})
    search = _under("runs/standing/", arrays)
    signature = json.loads(next(iter((parts or {}).values()), "{}")) | signature
    signature = {k: v for k, v in signature.items() if k not in ("method", "settings")}
    size = len(search["fun"]) if search else signature.get("problems", 1)
    kept = {k: v for k, v in first.items() if k.startswith(("space/", "equalities", "tol"))}
    if parts is None and "problems" in signature:
        table = _of_summary(arrays)
        kept |= {k: v for k, v in arrays.items() if k.startswith("history/")}
    else:
        table = _gathered(runs, search, size)
        kept |= _histories(runs, size)
        aux = {
            number: plain_data.decode(run["aux"]) for number, run in runs.items() if "aux" in run
        }
        kept["aux"] = plain_data.encode(aux)
    if search:
        own = ("runs/", "tally/", "history/", "path")
        kept |= {f"search/{k}": v for k, v in arrays.items() if k.startswith(own)}
    if parts is None and "aux" in arrays and (points := _outstanding(arrays)) is not None:
        kept["outstanding"] = _in_user_units(arrays, points)
    if version == 1:  # A finished run stays finished, though the default is now ten times smaller.
        kept["tol"] = kept["tol"] / 16

    status = table["status"].astype(np.int32)
    table |= {"ending": np.where(np.isin(status, _LIMITS), 0, status), "first_fun": table["fun"]}
    table["fun"] = table["fun"][:, None]
    if "violation" in table:  # A summary does not say which constraint that is; -inf is unknown.
        violation = table.pop("violation")[:, None]
        is_it = (np.arange(signature.get("constraints", 0)) == 0) & (violation > 0)
        table["constraints"] = np.where(is_it, violation, -np.inf)
    for name, column in table.items():
        head, slash, tail = name.partition("/")
        kept[f"best/{_RENAMED.get(name, _RENAMED.get(head, head) + slash + tail)}"] = column
    return kept, {"jit": True, "jac": False, "problems": None, "multistart": False} | signature
