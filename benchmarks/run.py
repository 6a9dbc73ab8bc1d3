"""Run solvers over problem sets by the protocol. Repeat a command to resume it."""

import argparse
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import product
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import dgjax
from benchmarks import protocol
from benchmarks.protocol import TOLERANCES, Case, Outcome, Record, Task
from benchmarks.solvers import peers
from benchmarks.solvers.specialists import SPECIALISTS, polished, specialists_for
from benchmarks.suites import applied, curved, nist, packaged, raw
from benchmarks.suites.distorted import distorted
from benchmarks.suites.outside import FEASIBLE, OutsideProblem
from dgjax import problems
from dgjax._status import Status
from dgjax.problems import Problem

# "autodiff" is "bundle" with jac="autodiff", and "plain" is "auto" on a loss that JAX can trace.
METHODS = ("bundle", "autodiff", "plain", "finite_max", "composite", "matcsg", "cg", "steepest")
SETS: dict[str, Callable[[], Iterable[Problem]]] = {
    "real": problems.real,
    "synthetic": problems.synthetic,
    "scalable": problems.scalable,
    "applied": applied.applied,
    "held_out": applied.held_out,
    "real_distorted": partial(distorted, problems.real),
    "scalable_distorted": partial(distorted, problems.scalable),
    "applied_distorted": partial(distorted, applied.applied),
    "large": problems.large,
    "raw": raw.raw,
    "nist": nist.nist,
    "nist_l1": nist.nist_l1,
    "more_wild": packaged.more_wild,
    "more_wild_l1": packaged.more_wild_l1,
    "hs": packaged.hs,
    "curved": curved.curved,
    "bbob_unimodal": packaged.bbob_unimodal,
    "bbob_multimodal": packaged.bbob_multimodal,
}


@cache
def _scaled(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Take the factor as an argument, so that every f-scale shares one compilation."""
    return lambda x, factor, *args: factor * fun(x, *args)


@cache
def _vectorized(fun: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    many = jax.jit(lambda points, *args: jax.vmap(lambda x: fun(x, *args))(points))
    return lambda *inputs: np.asarray(many(*inputs))


def _constraint_options(problem: OutsideProblem) -> dict[str, Callable[..., np.ndarray]]:
    both = lru_cache(1)(lambda x, dtype: problem.constraints(np.frombuffer(x, dtype).copy()))
    return {
        "constraints": lambda x: both(x.tobytes(), x.dtype)[0],
        "equalities": lambda x: both(x.tobytes(), x.dtype)[1],
    }


def _solve_with_dgjax(method: str, task: Task, jit: bool) -> Outcome:
    fun, options = task.pieces if method == "finite_max" else task.fun, {}
    if method == "autodiff":
        method, options = "bundle", {"jac": "autodiff"}
    elif method == "plain":
        method = "auto"
    elif task.outside:
        options = {"jit": False, "bounds": task.outside.bounds}
        if task.outside.constraints:
            options |= _constraint_options(task.outside)
    elif not jit:
        fun, options = _vectorized(fun), {"jit": False, "vectorized": True}
    counts, values = [], []

    def note_if_feasible(result: dgjax.Result) -> None:
        if result.violation <= FEASIBLE:
            counts.append(result.nfev)
            values.append(result.fun)

    constrained = bool(options.get("constraints"))
    if method == "composite":
        fun = dgjax.Composite(task.outside.residuals, task.outside.loss)
    result = dgjax.minimize(
        dgjax.FiniteMax(fun) if method == "finite_max" else fun,
        task.x0,
        task.args,
        method=method,
        target=task.target,
        max_evals=task.max_evals,
        max_time=task.max_time,
        seed=task.seed,
        history=not constrained,
        callback=note_if_feasible if constrained else None,
        progress=False,
        **options,
    )
    if not constrained:
        counts, values = [*result.history.nfev, result.nfev], [*result.history.fun, result.fun]
    return Outcome(
        x=np.asarray(result.x),
        counts=np.array(counts),
        values=np.array(values),
        nfev=int(result.nfev),
        status=Status(int(result.status)).name,
        success=bool(result.success),
        gap=float(result.gap),
    )


def _search_with_dgjax(_: str, task: Task) -> Outcome:
    """Like a peer's restarts, it is stopped at the target, of which it is not told."""

    def stop_if_solved(result: dgjax.Result) -> None:
        if result.fun <= task.target:
            raise StopIteration

    options = {"max_evals": task.max_evals, "max_time": task.max_time, "seed": task.seed}
    options |= {"callback": stop_if_solved, "history": True, "progress": False}
    result = dgjax.multistart(task.fun, task.x0, task.args, jit=False, **options)
    values, counts, *_ = result.history
    return Outcome(result.x, counts, values, result.nfev, result.status.name, success=False)


def _float64_value(problem: Problem, x: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(jax.jit(problem.fun)(x.astype(np.float64), *problem.args))


def applies(solver: str, problem: Problem) -> bool:
    """Return whether the solver is run on this problem."""
    is_outside = isinstance(problem, OutsideProblem)
    if solver in SPECIALISTS:
        return is_outside and solver in specialists_for(problem)
    if solver in ("multistart", *peers.NEED_A_BOX):
        return is_outside and problem.search_box is not None
    if solver == "finite_max":
        return problem.pieces is not None
    if solver == "autodiff":  # of the outside suites, only `raw` can be traced
        return not is_outside or problem.residuals is raw.residuals
    if solver == "plain":
        return (
            not is_outside or problem.residuals is raw.residuals or nist.is_model(problem.residuals)
        )
    if solver == "composite":
        return is_outside and problem.residuals is not None
    if is_outside and problem.constraints:
        return solver in METHODS
    return solver != "nomad" or problem.x0.size <= peers.NOMAD_MAX_VARIABLES


def _task(case: Case, problem: Problem, max_time: float | None, target: float) -> Task:
    x0, n = problem.x0.astype(case.dtype), problem.x0.size
    if isinstance(problem, OutsideProblem):
        # dgjax must stop by itself. A peer would restart for ever, and is spared that.
        args = [a.astype(case.dtype) for a in problem.args]
        budget = (case.sweeps or protocol.OUTSIDE_SWEEPS) * (n + 1)
        target = None if case.solver in METHODS else target
        return Task(
            problem.fun,
            problem.pieces,
            x0,
            tuple(args),
            target,
            budget,
            max_time,
            case.seed,
            problem,
        )
    return Task(
        fun=_scaled(problem.fun),
        pieces=problem.pieces and _scaled(problem.pieces),
        x0=x0,
        args=tuple(jnp.asarray(arg, case.dtype) for arg in (case.f_scale, *problem.args)),
        target=None if case.stop_at is None else target,
        max_evals=case.sweeps * (n + 1) if case.sweeps else protocol.budget(case.set, n),
        max_time=max_time,
        seed=case.seed,
    )


@np.errstate(all="ignore")  # solvers stray to where these objectives overflow
def run_case(
    case: Case, problem: Problem, max_time: float | None = None, jit: bool = True
) -> Record:
    """Run one solver on one problem and score it."""
    is_outside = isinstance(problem, OutsideProblem)
    unit = problem.unit if is_outside else _float64_value(problem, problem.x0) - problem.optimum

    def level(q: float) -> float:
        return case.f_scale * (problem.optimum + q * unit)

    def score(x: np.ndarray) -> float:
        return (
            problem.score(x)
            if is_outside
            else (_float64_value(problem, x) - problem.optimum) / unit
        )

    solve = partial(_solve_with_dgjax, jit=jit) if case.solver in METHODS else peers.solve
    solve = _search_with_dgjax if case.solver == "multistart" else solve
    with jax.enable_x64(case.dtype == "float64"):
        task = _task(case, problem, max_time, level(case.stop_at or TOLERANCES[-1]))
        start = time.perf_counter()
        outcome = solve(case.solver, task)
        seconds = time.perf_counter() - start
    in_budget = outcome.counts <= task.max_evals
    hits = [outcome.counts[in_budget & (outcome.values <= level(q))] for q in TOLERANCES]
    q, polish = score(outcome.x), 0.0
    if is_outside and problem.constraints and case.solver in METHODS and outcome.success:
        polish = max(0.0, q - score(polished(problem, outcome.x)))
    return Record(
        case=case,
        n=problem.x0.size,
        convex=problem.convex,
        reached=[int(counts[0]) if counts.size else None for counts in hits],
        q=q,
        nfev=outcome.nfev,
        status=outcome.status,
        success=outcome.success,
        seconds=round(seconds, 4),
        max_time=max_time,
        held_out=problem.held_out if is_outside else None,
        gap=outcome.gap / (case.f_scale * unit),
        polish=polish,
    )


def _run_set(name: str, chosen: Iterable[Problem], options: argparse.Namespace) -> None:
    done = {} if options.redo else protocol.load([options.results])
    max_time = options.max_time or (protocol.LARGE_MAX_TIME if name == "large" else None)
    stop_at = None if options.no_target else options.stop_at
    bar = tqdm(chosen, desc=name, unit="problem")
    for problem in bar:
        if options.match not in problem.name:
            continue
        for solver, f_scale, seed in product(
            options.solvers, options.f_scale, range(options.seeds)
        ):
            settings = seed, options.dtype, f_scale, stop_at, options.sweeps
            case = Case(solver, name, problem.name, *settings)
            if isinstance(problem, OutsideProblem):  # in its own units, and with no target
                case = replace(case, f_scale=1.0, stop_at=None)
            if applies(solver, problem) and not _settled(done.get(case), max_time):
                bar.set_postfix_str(f"{solver} on {problem.name}")
                protocol.append(
                    options.results, run_case(case, problem, max_time, not options.no_jit)
                )


def _settled(record: Record | None, max_time: float | None) -> bool:
    """A run that its time limit cut is repeated once it is given longer."""
    if record is None:
        return False
    return record.status != "MAX_TIME" or (max_time or math.inf) <= record.max_time


def _positive(kind: type) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive and finite; got {text}")
        return kind(text)

    return number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add, positive = parser.add_argument, _positive(float)
    add("--solvers", nargs="+", choices=[*METHODS, "multistart", *peers.PEERS], default=["bundle"])
    add("--sets", nargs="+", choices=SETS, default=["synthetic", "scalable", "applied"])
    add("--match", default="", help="run only problems whose name contains this")
    add("--seeds", type=_positive(int), default=1, help="number of seeds")
    add("--dtype", choices=["float64", "float32"], default="float64")
    add("--f-scale", nargs="+", type=positive, default=[1.0], help="multiply f by each of these")
    add("--sweeps", type=_positive(int), help="a budget in place of the set's, for slow peers")
    add("--max-time", type=positive, help="seconds a run: wall time for dgjax, CPU time for peers")
    add("--results", type=Path, default=protocol.RESULTS, help="folder for the records")
    add("--no-jit", action="store_true", help="compile dgjax once per size, not per problem")
    add("--redo", action="store_true", help="repeat finished runs; the latest record counts")
    stop = parser.add_mutually_exclusive_group()
    stop.add_argument("--stop-at", type=positive, default=TOLERANCES[-1], help="q that ends a run")
    stop.add_argument("--no-target", action="store_true", help="let the solver decide when to stop")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:  # before any run, so that missing data does not end a long job half way
        sets = {name: SETS[name]() for name in options.sets}
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    except ModuleNotFoundError as error:
        parser.error(f'{error}. Run pip install -e ".[benchmarks]"')
    for name, chosen in sets.items():
        _run_set(name, chosen, options)


if __name__ == "__main__":
    main()
