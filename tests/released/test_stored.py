"""Files that a release wrote open whole, and their runs carry on."""

import json
from pathlib import Path

import numpy as np
import pytest
from flax import serialization

from dgjax import Status
from tests.common import METHODS, START, cone, run
from tests.released import runs

FOLDER = Path(__file__).parent / "format_1"
REPORTED = json.loads((FOLDER / "reported.json").read_text())


def assert_reports(result, name):
    found = runs.report(result)
    np.testing.assert_equal(found, {field: REPORTED[name][field] for field in found})


@pytest.mark.parametrize("method", METHODS)
def test_each_method(method):
    """Written by `run(cone, method=method, max_evals=60, history=True, checkpoint=...)`."""
    path = FOLDER / f"{method}.npz"
    stored, record = run(cone, method=method, max_evals=60, history=True, resume=path)
    assert (stored.status, record.queries) == (Status.MAX_EVALS, [])
    assert len(stored.history.fun) == stored.nit
    assert stored.fun == cone(stored.x) == stored.history.fun[-1] <= cone(START)
    assert run(cone, method=method, resume=path, target=1e-3)[0].success


@pytest.mark.parametrize("name", runs.RUNS)
def test_runs_and_batches(name):
    solve, budget, least = runs.RUNS[name]
    options = {"history": True, "resume": FOLDER / f"{name}.npz"}
    stored = solve(max_evals=budget, **options)
    assert_reports(stored, name)
    finished = solve(**options)
    assert np.all(finished.success) and np.all(finished.fun <= least + 1e-3)
    assert np.all(finished.nfev >= stored.nfev)
    before = stored.history.nfev
    after = finished.history.nfev[..., : before.shape[-1]]
    np.testing.assert_array_equal(after[before >= 0], before[before >= 0])


def test_a_solver_saved_between_ask_and_tell():
    solver, saved = runs.solver(resume=FOLDER / "solver.npz"), REPORTED["solver"]
    assert_reports(solver.result(), "solver")
    np.testing.assert_array_equal(solver.ask(), saved["outstanding"])
    solver = runs.solver(resume=FOLDER / "solver.npz")
    runs.tell(solver, np.array(saved["outstanding"]))
    assert solver.result().nfev == saved["nfev"] + len(saved["outstanding"])
    while not solver.done:
        runs.tell(solver, solver.ask())
    result = solver.result()
    assert result.success and result.fun == pytest.approx(0.3, abs=1e-5)
    np.testing.assert_array_equal(result.aux["at"], result.x)


@pytest.mark.parametrize("name", runs.TRAININGS)
def test_optimizer_states_saved_by_flax(name):
    stored = (FOLDER / f"optimizer_{name}.msgpack").read_bytes()
    held = serialization.from_bytes(runs.untrained(name), stored)
    saved, noise = REPORTED[f"optimizer_{name}"], runs.TRAININGS[name][-1]
    assert runs.report_training(held) == saved
    after = runs.train(name, held, 400)
    assert runs.report_training(after)["nfev"] > saved["nfev"]
    assert cone(after["params"]["w"]) < 1e-3 + 10 * noise
    if name == "converged":  # it remembers that, and only watches for a change
        assert runs.report_training(after)["nfev"] == saved["nfev"] + 2 * 400
