"""dgjax against CMA-ES and Py-BOBYQA under noise, at equal evaluations. Repeat it to resume.

The peers take two hours, so their scores over five seeds are kept, and stand in for any not run.
"""

import argparse
import contextlib
import json
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from tqdm import tqdm

import dgjax
from benchmarks import protocol
from benchmarks.protocol import Case, Record
from benchmarks.solvers import peers
from benchmarks.suites.noisy import SETS, NoisyProblem

Objective = Callable[[np.ndarray], float]

OURS = "dgjax"
LARGE_POPULATION = 100
# Scores under this are all the same: the optima are known no better.
SOLVED = 1e-10
KEPT = Path(__file__).with_name("noisy_peers.json")

Scores = dict[str, dict[str, dict[str, float]]]  # by set, problem and solver


def _dgjax(fun: Objective, x0: np.ndarray, budget: int, seed: int) -> np.ndarray:
    return dgjax.minimize(fun, x0, jit=False, max_evals=budget, seed=seed, progress=False).x


def _cma(size: int | None, fun: Objective, x0: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """Its mean, once the budget is spent. Noise would trip its own stopping rules too soon."""
    size = size or next(peers.doubling_populations(len(x0)))
    strategy = peers.pycma_strategy(x0, size, np.random.default_rng(seed))
    for _ in range(budget // size):
        points = strategy.ask()
        strategy.tell(points, np.nan_to_num([fun(x) for x in points], nan=np.inf).tolist())
        if np.ptp(points, axis=0).max() < 1e-15 * np.abs(points).max():
            break
    return np.array(strategy.result.xfavorite)


def _bobyqa(fun: Objective, x0: np.ndarray, budget: int, seed: int) -> np.ndarray:
    import pybobyqa

    seen = [(np.inf, x0)]

    def recorded(x: np.ndarray) -> float:
        seen.append((fun(x), x.copy()))
        return seen[-1][0]

    np.random.seed(seed)  # it draws from the global generator
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it met an overflow
        found = pybobyqa.solve(recorded, x0, objfun_has_noise=True, maxfun=budget, do_logging=False)
        if found.x is not None:
            return found.x
    return min(seen, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]


SOLVERS = {
    OURS: _dgjax,
    "cma": partial(_cma, None),
    "cma_large": partial(_cma, LARGE_POPULATION),
    "bobyqa": _bobyqa,
}


def run_case(case: Case, problem: NoisyProblem, sweeps: int) -> Record:
    exact, started = problem.exact, time.perf_counter()
    budget, fun = sweeps * (len(exact.x0) + 1), problem.observed(np.random.default_rng([case.seed]))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        q = exact.score(SOLVERS[case.solver](fun, exact.x0.copy(), budget, case.seed + 1))
    return Record(
        case=case,
        n=len(exact.x0),
        convex=exact.convex,
        reached=[],
        q=float(np.nan_to_num(q, nan=np.inf)),
        nfev=budget,
        status="",
        success=False,
        seconds=round(time.perf_counter() - started, 4),
        max_time=None,
        held_out=exact.held_out,
    )


def _tally(scores: list[dict[str, float]], rivals: Iterable[str]) -> str:
    """Problems won, tied and lost against the best of the `rivals` on each."""
    signs = [np.sign(min(q[rival] for rival in rivals) - q[OURS]) for q in scores]
    return "/".join(str(signs.count(sign)) for sign in (1, 0, -1))


def medians_of(records: Iterable[Record]) -> Scores:
    """A problem's score is the median over seeds."""
    runs, scores = defaultdict(list), defaultdict(lambda: defaultdict(dict))
    for record in records:
        runs[record.case.set, record.case.problem, record.case.solver].append(max(record.q, SOLVED))
    for (name, problem, solver), values in runs.items():
        scores[name][problem][solver] = float(f"{np.median(values):.6g}")
    return scores


def table(records: Collection[Record], kept: Scores) -> str:
    held_out = {(record.case.set, record.case.problem): record.held_out for record in records}
    rivals = [solver for solver in SOLVERS if solver != OURS]
    rows = [["set", "won/tied/lost", "held out", *rivals], ["---"] * (3 + len(rivals))]
    for name, problems in sorted(medians_of(records).items()):
        medians = {p: kept.get(name, {}).get(p, {}) | q for p, q in problems.items()}
        present = [rival for rival in rivals if all(rival in q for q in medians.values())]
        if present and all(OURS in q for q in medians.values()):
            scores = list(medians.values())
            unseen = [q for problem, q in medians.items() if held_out[name, problem]]
            each = [_tally(scores, [rival]) if rival in present else "" for rival in rivals]
            rows.append([name, _tally(scores, present), _tally(unseen, present), *each])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noisy", description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="*", choices=SOLVERS, default=[OURS])
    add("--sets", nargs="+", choices=SETS, default=list(SETS))
    add("--sweeps", nargs="+", type=int, default=[100], help="budgets, in n + 1 evaluations")
    add("--seeds", type=int, default=5, help="number of seeds")
    add("--results", type=Path, default=protocol.RESULTS / "noisy", help="folder for the records")
    add("--keep", action="store_true", help="replace the kept scores by those in that folder")
    options = parser.parse_args(arguments)
    problems = [(name, problem) for name in options.sets for problem in SETS[name]()]
    done = protocol.load([options.results])
    runs = list(product(range(options.seeds), options.sweeps, options.solvers, problems))
    for seed, sweeps, solver, (name, problem) in tqdm(runs, unit="run"):
        case = Case(solver, f"{name}, {sweeps} sweeps", problem.exact.name, seed, stop_at=None)
        if case not in done:
            protocol.append(options.results, run_case(case, problem, sweeps))
    records = protocol.load([options.results]).values()
    if options.keep:
        scores = medians_of(record for record in records if record.case.solver != OURS)
        KEPT.write_text(json.dumps(scores, indent=1) + "\n", encoding="utf-8")
    print(table(records, json.loads(KEPT.read_text(encoding="utf-8"))))


if __name__ == "__main__":
    main()
