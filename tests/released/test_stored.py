"""Files that a release wrote open whole, and their runs carry on."""

import functools
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from flax import serialization

from dgjax import Status
from dgjax._storage.checkpoint import FORMAT
from tests.common import CENTRE, METHODS, START, Recorded, cone
from tests.released import runs

pytestmark = pytest.mark.slow

FOLDERS = sorted(Path(__file__).parent.glob("format_*"))
in_every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def reported(folder, name):
    return json.loads((folder / "reported.json").read_text())[name]


def assert_reports(result, folder, name):
    found, saved = runs.report(result), reported(folder, name)
    np.testing.assert_equal(found, {field: saved[field] for field in found})


def reopened(solve, folder, name):
    """The stored run as its release reported it, and a function that carries it on."""
    carry_on = functools.partial(solve, history=True, resume=folder / f"{name}.npz")
    stored = carry_on(max_evals=np.array(reported(folder, name)["nfev"])[()])
    assert_reports(stored, folder, name)
    return stored, carry_on


def test_every_format_has_its_files():
    """But for the current one, which gets them at its release."""
    names = [f"format_{n}" for n in range(1, FORMAT + 1)]
    assert [folder.name for folder in FOLDERS] in (names, names[:-1])


@in_every_format
@pytest.mark.parametrize("method", METHODS)
def test_each_method(method, folder):
    path, recorded = folder / f"{method}.npz", Recorded(cone)
    stored = runs.by_method(method, recorded, max_evals=1, resume=path)
    assert stored.status == Status.MAX_EVALS
    np.testing.assert_array_equal(recorded.queries, [stored.x])  # the check that f is unchanged
    assert len(stored.history.fun) == stored.nit
    assert stored.fun == cone(stored.x) == stored.history.fun[-1] <= cone(START)
    assert runs.by_method(method, resume=path, target=1e-3).success


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", runs.LATER_RUNS)
def test_what_came_with_format_2(name, folder):
    solve, _, least = runs.LATER_RUNS[name]
    stored, carry_on = reopened(solve, folder, name)
    finished = carry_on(max_evals=20_000, target=least + 0.01)
    assert finished.status == Status.TARGET_REACHED and finished.nfev > stored.nfev


@pytest.mark.parametrize(
    ("name", "folder"),
    [*itertools.product(runs.RUNS, FOLDERS), *itertools.product(runs.PHASED_RUNS, FOLDERS[2:])],
    ids=lambda value: getattr(value, "name", value),
)
def test_runs_and_batches(name, folder):
    solve, _, least = (runs.RUNS | runs.PHASED_RUNS)[name]
    stored, carry_on = reopened(solve, folder, name)
    finished = carry_on()
    assert np.all(finished.success) and np.all(finished.fun <= least + 1e-3)
    assert np.all(finished.nfev >= stored.nfev)
    before = stored.history.nfev
    after = finished.history.nfev[..., : before.shape[-1]]
    np.testing.assert_array_equal(after[before >= 0], before[before >= 0])


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_batch_interrupted_before_all_its_problems_began(folder):
    finished = runs.bundle_batch(chunk_size=2, resume=folder / "interrupted_batch.npz")
    assert finished.success.all()
    np.testing.assert_allclose(finished.x, CENTRE + runs.SHIFTS[:, None], atol=1e-5)


@in_every_format
def test_a_solver_saved_between_ask_and_tell(folder):
    solver, saved = runs.solver(resume=folder / "solver.npz"), reported(folder, "solver")
    assert_reports(solver.result(), folder, "solver")
    np.testing.assert_array_equal(solver.ask(), saved["outstanding"])
    solver = runs.solver(resume=folder / "solver.npz")
    runs.tell(solver, np.array(saved["outstanding"]))
    assert solver.result().nfev == saved["nfev"] + len(saved["outstanding"])
    while not solver.done:
        runs.tell(solver, solver.ask())
    result = solver.result()
    assert result.success and result.fun == pytest.approx(0.3, abs=1e-5)
    np.testing.assert_array_equal(result.aux["at"], result.x)


@in_every_format
@pytest.mark.parametrize("name", runs.TRAININGS)
def test_optimizer_states_saved_by_flax(name, folder):
    stored = (folder / f"optimizer_{name}.msgpack").read_bytes()
    held = serialization.from_bytes(runs.untrained(name), stored)
    saved, noise = reported(folder, f"optimizer_{name}"), runs.TRAININGS[name][-1]
    assert runs.report_training(held) == saved
    after = runs.train(name, held, 400)
    assert runs.report_training(after)["nfev"] > saved["nfev"]
    assert cone(after["params"]["w"]) < 1e-3 + 10 * noise
    if name == "converged":  # it remembers that, and only watches for a change
        assert runs.report_training(after)["nfev"] == saved["nfev"] + 2 * 400
