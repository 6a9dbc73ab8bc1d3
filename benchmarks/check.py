"""The guard between changes: a sample of each suite and the speed ratios, in under ten minutes.

Each figure is printed beside that of the latest release. Run it on an idle machine.
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import jax

from benchmarks import batches, first_call, kernels, run, specialists, timing
from benchmarks.protocol import TOLERANCES, Case

RELEASED = Path(__file__).with_name("released.json")

RACES = ("Chebyshev, 200 x 10", "quantile, 200 x 10", "its bootstrap, 50 x 3", "spots by squares")


class Sample(NamedTuple):
    """Every `stride`th problem of a set, among its first `most`."""

    solver: str
    set: str
    stride: int
    most: int | None = None


SAMPLES = (
    Sample("finite_max", "real", 3),
    Sample("finite_max", "synthetic", 3),
    Sample("finite_max", "scalable", 2),
    Sample("finite_max", "applied", 4),
    Sample("finite_max", "large", 2, 5),
    Sample("composite", "raw", 5),
    Sample("composite", "nist", 5),
    Sample("composite", "nist_l1", 5),
    Sample("composite", "more_wild_l1", 6),
    Sample("plain", "nist_l1", 18),
    Sample("plain", "applied", 12),
    Sample("bundle", "real", 9),
    Sample("bundle", "scalable", 2, 10),
    Sample("bundle", "large", 6, 7),
    Sample("bundle", "raw", 9),
    Sample("bundle", "nist_l1", 11),
    Sample("bundle", "hs", 15),
    Sample("bundle", "curved", 8),
    Sample("bundle", "bbob_unimodal", 4),
)


def solved(sample: Sample) -> str:
    """With one seed and no target. The sweeps are those to 1e-6, and then those to the stop."""
    chosen = islice(run.SETS[sample.set](), 0, sample.most, sample.stride)
    records = [
        run.run_case(Case(sample.solver, sample.set, p.name, stop_at=None), p, jit=False)
        for p in chosen
        if run.applies(sample.solver, p)
    ]
    good = [r for r in records if r.cost(TOLERANCES[-1]) < float("inf")]
    false = sum(r.success and not r.q <= TOLERANCES[0] for r in records)
    figure = f"{len(good)} of {len(records)}, {false} false successes"
    if not good:
        return figure
    reach = geometric_mean(r.cost(TOLERANCES[-1]) / (r.n + 1) for r in good)
    stop = geometric_mean(r.nfev / (r.n + 1) for r in good)
    return f"{figure}, {reach:.1f} and {stop:.1f} sweeps"


def _batch(name: str, program: str) -> str:
    found = batches.against_highs(name, program, count=500, rounds=1)
    return f"{found.theirs / found.ours:.1f}x as fast, {found.solved} solved"


def _specialist(name: str) -> str:
    return timing.in_new_process(specialists.on_one_core, name)


def _first_call(name: str) -> str:
    ours, theirs = first_call.against_optimistix(name, rounds=1)
    return f"{ours / theirs:.1f}x the time"


def _kernels(name: str) -> str:
    return f"{timing.in_new_process(kernels.whole_solve, name)[0]:,}"


def _rows(pool: Executor, match: str) -> Iterator[tuple[str, Callable[[], str]]]:
    """The samples are not timed, so they share the cores once the rest is done."""
    for name in RACES:
        yield f"{name}, against its specialist", partial(_specialist, name)
    for name in first_call.SMALL_FITS:
        yield f"first call of {name} against optimistix", partial(_first_call, name)
    for name in ("`FiniteMax`", "`Composite` quantile", "black-box"):
        program = "dual" if "quantile" in name else "Chebyshev"
        batch = partial(timing.in_new_process, _batch, name, program)
        yield f"500 {name} fits against HiGHS", batch
        yield f"first call of a {name} fit against optimistix", partial(_first_call, name)
    yield "kernels of a vmapped `FiniteMax` solve", partial(_kernels, "`FiniteMax`")
    named = {f"{sample.solver} on `{sample.set}`": sample for sample in SAMPLES}
    yield from [(name, pool.submit(solved, s).result) for name, s in named.items() if match in name]


def _prepare_worker() -> None:
    """Most of a sample's time is compilation."""
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_enable_x64", True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.check", description=__doc__)
    parser.add_argument("--match", default="", help="run only the rows whose name contains this")
    parser.add_argument("--store", action="store_true", help="keep the figures, for a release")
    options = parser.parse_args()
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _prepare_worker)
    released = json.loads(RELEASED.read_bytes()) if RELEASED.exists() else {}
    print("| | now | released |\n|---|---|---|")
    for name, measure in _rows(pool, options.match):
        if options.match not in name:
            continue
        try:
            figure = measure()
        except FileNotFoundError as error:
            timing.report(name, f"skipped: {error} | {released.get(name, '-')}")
            continue
        timing.report(name, f"{figure} | {released.get(name, '-')}")
        if options.store:
            released[name] = figure
            RELEASED.write_text(json.dumps(released, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
