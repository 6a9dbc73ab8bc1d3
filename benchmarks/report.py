"""Print saved runs as Markdown tables, and draw their performance and data profiles."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import protocol
from benchmarks.protocol import TOLERANCES, Case, Record
from dgjax import plot

BASELINE = "bundle"
MIDDLE, FINEST = TOLERANCES[1:]
# A stop is timely within this factor of the evaluations that reaching FINEST took.
TIMELY_STOP = 2
# The optima themselves are known no better than this.
ROUNDING = 1e-11
# A point from which SLSQP gains less than this counts as a local minimum.
POLISH = 1e-5
NOTHING = "-"
# In plots. The default method is drawn to stand out.
LABELS = {
    BASELINE: "dgjax",
    "finite_max": "dgjax, FiniteMax",
    "composite": "dgjax, Composite",
    "plain": "dgjax, plain loss",
    "matcsg": "dgjax, matcsg",
    "cg": "dgjax, cg",
    "steepest": "dgjax, steepest",
    "multistart": "dgjax, multistart",
    "autodiff": "dgjax, autodiff",
    "pycma": "CMA-ES (pycma)",
    "evosax": "CMA-ES (evosax)",
    "nelder_mead": "Nelder-Mead",
    "powell": "Powell",
    "bfgs": "BFGS",
}
_STANDING_OUT = {"color": "black", "linestyle": "-", "linewidth": 3, "zorder": 3}

Runs = list[Record]
Columns = dict[str, Callable[[Runs], Any]]


def _grouped(runs: Iterable[Record], key: Callable[[Case], Hashable]) -> dict[Any, Runs]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run.case)].append(run)
    return dict(sorted(groups.items()))


def _table(title: str, runs: Runs, columns: Columns, by: Sequence[str] = ("set", "solver")) -> str:
    if not runs:
        return ""
    groups = _grouped(runs, lambda case: tuple(getattr(case, field) for field in by))
    rows = [
        [*by, *columns],
        ["---"] * (len(by) + len(columns)),
        *([*key, *(cell(group) for cell in columns.values())] for key, group in groups.items()),
    ]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def _is_standard(case: Case) -> bool:
    return case == Case(case.solver, case.set, case.problem, case.seed)


def _solved(runs: Runs, tolerance: float) -> Runs:
    return [run for run in runs if np.isfinite(run.cost(tolerance))]


def _counts_by_seed(runs: Runs) -> list[list[int]]:
    seeds = _grouped(runs, lambda case: case.seed).values()
    return [[len(_solved(seed, tolerance)) for tolerance in TOLERANCES] for seed in seeds]


def _slashed(counts: Iterable[float]) -> str:
    return "/".join(f"{round(count, 1):g}" for count in counts)


def _problem_count(runs: Runs) -> str:
    counts = [len(seed) for seed in _grouped(runs, lambda case: case.seed).values()]
    return str(counts[0]) if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def _sweeps(runs: Runs, tolerance: float = FINEST, digits: int = 0) -> str:
    sweeps = [run.cost(tolerance) / (run.n + 1) for run in _solved(runs, tolerance)]
    return f"{geometric_mean(sweeps):.{digits}f}" if sweeps else NOTHING


def _cut(runs: Runs) -> str:
    limits = [run.max_time for run in runs if run.status == "MAX_TIME"]
    return f"{len(limits)} ({_slashed(sorted(set(limits)))} s)" if limits else "0"


def _share(count: int, runs: Runs) -> str:
    return f"{count}/{len(runs)} ({count / len(runs):.0%})"


def _log_costs(runs: Runs) -> dict[tuple[str, str], float]:
    """Return each solved problem's log cost, averaged over the seeds that solved it."""
    problems = _grouped(_solved(runs, FINEST), lambda case: (case.set, case.problem))
    return {key: mean(np.log(run.cost(FINEST)) for run in group) for key, group in problems.items()}


def _cost_ratio(runs: Runs, reference: Runs) -> str:
    costs, reference_costs = _log_costs(runs), _log_costs(reference)
    shared = [costs[key] - reference_costs[key] for key in costs if key in reference_costs]
    return f"{np.exp(mean(shared)):.2f} ({len(shared)})" if shared else NOTHING


def _stopped_well(run: Record) -> bool:
    return run.success and run.nfev <= TIMELY_STOP * run.cost(FINEST) < np.inf


def _stop_ratio(runs: Runs) -> str:
    ratios = [run.nfev / run.cost(FINEST) for run in _solved(runs, FINEST)]
    return f"{geometric_mean(ratios):.2f}" if ratios else NOTHING


def _gaps_exceeded(runs: Runs) -> int:
    """Convex successes that lie over ten stated gaps above the optimum, rounding aside."""
    return sum(r.success and r.convex and r.q > max(10 * r.gap, ROUNDING) for r in runs)


def _ended_within(runs: Runs) -> str:
    """By the point that each run returned, as a mean over seeds."""
    seeds = len({run.case.seed for run in runs}) or 1
    counts = [sum(run.q <= tolerance for run in runs) / seeds for tolerance in TOLERANCES]
    return f"{_slashed(counts)} of {len(runs) / seeds:g}"


def _false_successes(runs: Runs) -> str:
    count = sum(run.success and not run.q <= TOLERANCES[0] for run in runs)
    return _slashed([count / len({run.case.seed for run in runs})])


def outside_table(runs: Runs) -> str:
    columns: Columns = {
        "solved at 1e-2/1e-4/1e-6": _ended_within,
        "held out": lambda g: _ended_within([run for run in g if run.held_out]),
        "sweeps to 1e-4": lambda g: _sweeps(g, MIDDLE, digits=1),
        "sweeps to 1e-6": lambda g: _sweeps(g, digits=1),
        "successes above 1e-2": _false_successes,
        "gaps exceeded": _gaps_exceeded,
        "successes that SLSQP improves": lambda g: sum(run.polish > POLISH for run in g),
        "runs cut by time": _cut,
    }
    return _table("Outside suites", runs, columns, ["set", "dtype", "solver"])


def misses(runs: Runs) -> str:
    """Return the outside problems that some seed left above 1e-4, but for the held-out ones."""
    missed = [run for run in runs if run.held_out is False and not run.q <= MIDDLE]
    columns: Columns = {
        "scores": lambda g: ", ".join(f"{run.q:.1e}" for run in g),
        "statuses": lambda g: ", ".join(run.status for run in g),
    }
    return _table("Misses", missed, columns, ["set", "dtype", "solver", "problem"])


def tables(runs: Runs) -> str:
    """Return every table that `runs` has records for."""
    outside = [run for run in runs if run.held_out is not None]
    runs = [run for run in runs if run.held_out is None]
    standard = [run for run in runs if _is_standard(run.case)]
    by_solver = _grouped(standard, lambda case: case.solver)

    def differing_in(**defaults: Any) -> Runs:
        return [
            run
            for run in runs
            if _is_standard(replace(run.case, **defaults)) and not _is_standard(run.case)
        ]

    scores: Columns = {
        "problems": _problem_count,
        "solved at 1e-2/1e-4/1e-6": lambda g: _slashed(np.mean(_counts_by_seed(g), axis=0)),
        "by seed": lambda g: ", ".join(map(_slashed, _counts_by_seed(g))),
        "sweeps to 1e-6": _sweeps,
        f"evaluations / {BASELINE}'s (problems)": lambda g: _cost_ratio(
            g, by_solver.get(BASELINE, [])
        ),
        "runs cut by time": _cut,
    }
    stopping: Columns = {
        "success with q <= 1e-6": lambda g: _share(sum(r.success for r in _solved(g, FINEST)), g),
        "and within twice the evaluations": lambda g: _share(sum(map(_stopped_well, g)), g),
        "sweeps to 1e-6": lambda g: _sweeps(g, digits=1),
        "evaluations to stop, over those": _stop_ratio,
        "gaps exceeded": _gaps_exceeded,
        "convex successes with q > 1e-4": lambda g: sum(
            run.success and run.convex and not run.q <= MIDDLE for run in g
        ),
        "runs cut by time": _cut,
    }
    scaling: Columns = {
        "solved at 1e-6": lambda g: _share(len(_solved(g, FINEST)), g),
        "evaluations / unscaled (problems)": lambda g: _cost_ratio(
            g, by_solver.get(g[0].case.solver, [])
        ),
    }
    single: Columns = {
        "solved at 1e-4": lambda g: _share(len(_solved(g, MIDDLE)), g),
        "sweeps to 1e-4": lambda g: _sweeps(g, MIDDLE),
        "ended in success": lambda g: _share(sum(run.success for run in g), g),
    }
    stopped_elsewhere = differing_in(stop_at=FINEST)
    untargeted = [run for run in stopped_elsewhere if run.case.stop_at is None]
    other_targets = [run for run in stopped_elsewhere if run.case.stop_at is not None]
    float32 = [run for run in runs if run.case.dtype == "float32" and run.case.f_scale == 1]
    sections = [
        _table("Solved, by set", standard, scores),
        _table("Solved, all sets", standard, scores, ["solver"]),
        _table("Other targets", other_targets, scores, ["set", "solver", "stop_at"]),
        _table("Other budgets", differing_in(sweeps=None), scores, ["set", "solver", "sweeps"]),
        _table("No target", untargeted, stopping),
        _table("Scaled f", differing_in(f_scale=1.0), scaling, ["set", "solver", "f_scale"]),
        _table(
            "float32", [r for r in float32 if r.case.stop_at], single, ["set", "solver", "stop_at"]
        ),
        _table("float32, no target", [r for r in float32 if not r.case.stop_at], single),
        outside_table(outside),
    ]
    return "\n".join(filter(None, sections))


def profile_costs(runs: Runs, tolerance: float) -> tuple[dict[str, list[float]], list[int]]:
    """Return costs and sizes for the standard runs that every solver made, even with no target."""
    standard = (r for r in runs if _is_standard(replace(r.case, stop_at=r.case.stop_at or FINEST)))
    keyed = {
        solver: {(run.case.set, run.case.problem, run.case.seed): run for run in group}
        for solver, group in _grouped(standard, lambda case: case.solver).items()
    }
    if not keyed:
        return {}, []
    shared = sorted(set.intersection(*map(set, keyed.values())))
    costs = {solver: [own[key].cost(tolerance) for key in shared] for solver, own in keyed.items()}
    any_solver = next(iter(keyed.values()))
    return costs, [any_solver[key].n for key in shared]


def _draw_panel(ax: Axes, draw: Any, costs: dict[str, list[float]], sizes: list[int]) -> None:
    ours_first = sorted(costs, key=lambda solver: solver != BASELINE)
    draw({LABELS.get(solver, solver): costs[solver] for solver in ours_first}, sizes, ax)
    if BASELINE in costs:
        ax.lines[0].set(**_STANDING_OUT)
    ax.legend().remove()
    ax.label_outer()


def draw_profiles(runs: Runs, folder: Path) -> list[Path]:
    """Write the performance and data profiles, a panel per tolerance, and return their paths."""
    panels = [(tolerance, *profile_costs(runs, tolerance)) for tolerance in TOLERANCES]
    if not panels[0][2]:
        return []
    folder.mkdir(parents=True, exist_ok=True)
    drawers = {
        folder / "performance_profile.png": lambda costs, _, ax: plot.performance_profile(
            costs, ax
        ),
        folder / "data_profile.png": plot.data_profile,
    }
    for path, draw in drawers.items():
        figure = Figure(figsize=(13, 4), layout="constrained")
        axes = figure.subplots(1, len(panels), sharey=True)
        for ax, (tolerance, costs, sizes) in zip(axes, panels, strict=True):
            _draw_panel(ax, draw, costs, sizes)
            ax.set_title(f"Solved to {tolerance:.0e}, of {len(sizes)} runs")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
        figure.savefig(path, dpi=110)
    return list(drawers)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    add = parser.add_argument
    add("--results", nargs="+", type=Path, default=[protocol.RESULTS], help="folders of records")
    add("--solvers", nargs="+", help="report only these")
    add("--sets", nargs="+", help="report only these")
    add("--plots", type=Path, help="folder for the profiles; the first of --results by default")
    add("--misses", action="store_true", help="list the outside problems left unsolved")
    options = parser.parse_args(arguments)
    runs = list(protocol.load(options.results).values())
    if not runs:
        parser.error("found no records. Make some with python -m benchmarks.run")
    for field, wanted in (("solver", options.solvers), ("set", options.sets)):
        present = {getattr(run.case, field) for run in runs}
        if absent := set(wanted or ()) - present:
            parser.error(f"no records of {field} {sorted(absent)}; found {sorted(present)}")
        runs = [run for run in runs if getattr(run.case, field) in (wanted or present)]
    print(misses(runs) if options.misses else tables(runs))
    for path in draw_profiles(runs, options.plots or options.results[0]):
        print(f"![{path.stem.replace('_', ' ')}]({path})")


if __name__ == "__main__":
    main()
