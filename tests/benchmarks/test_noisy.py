"""The noisy benchmark's bookkeeping."""

import numpy as np
import pytest

from benchmarks import noisy
from benchmarks.protocol import Case, Record
from benchmarks.suites.noisy import SETS


def record(solver, problem, q, seed=0):
    return Record(Case(solver, "set", problem, seed), 2, True, [], q, 1, "", False, 0, None, False)


def test_a_win_is_against_the_best_rival_by_medians():
    scores = {"won": (1, 2, 3), "lost": (2, 3, 1), "tied": (1e-12, 1e-15, 1)}
    records = [
        record(solver, problem, q)
        for problem, row in scores.items()
        for solver, q in zip(("dgjax", "cma", "bobyqa"), row, strict=True)
    ]
    records += [record("dgjax", "won", 9, seed=1), record("dgjax", "won", 0.5, seed=2)]
    assert "| set | 1/1/1 | 0/0/0 | 2/1/0 |  | 2/0/1 |" in noisy.table(records, {})


def test_kept_scores_stand_in_only_for_peers_that_were_not_run():
    kept = {"set": {"one": {"cma": 0.5, "bobyqa": 3.0}}}
    records = [record("dgjax", "one", 1), record("cma", "one", 2)]
    assert "| set | 1/0/0 | 0/0/0 | 1/0/0 |  | 1/0/0 |" in noisy.table(records, kept)


def test_the_noise_has_the_stated_size():
    problem = SETS["fits+0.02"]()[0]
    fun, exact = problem.observed(np.random.default_rng(0)), problem.exact
    values = [fun(exact.x0) for _ in range(2000)]
    assert np.std(values) == pytest.approx(0.02, rel=0.1)
    assert np.mean(values) == pytest.approx(exact.optimum + exact.unit, abs=0.003)
