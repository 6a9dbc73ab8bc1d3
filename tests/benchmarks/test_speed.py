import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import dgjax
from benchmarks import batches, refits, specialists, spots, timing


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(Path(timing.__file__).parents[1])


def test_a_new_process_passes_on_what_it_prints(capsys):
    assert timing.in_new_process(timing.report, "a name", "a figure") is None
    assert capsys.readouterr().out == "| a name | a figure |\n"


def test_the_two_quantile_programs_have_one_optimum():
    (_, primal), (_, dual) = (batches._loop_of_highs(form, 3) for form in ("primal", "dual"))
    assert dual == pytest.approx(primal, rel=1e-6)


@pytest.mark.slow
def test_highs_is_timed_outside_the_process_that_compiled_the_solver(monkeypatch):
    monkeypatch.setattr(timing, "linprog", None)
    assert batches.against_highs("`FiniteMax`", "Chebyshev", count=3, rounds=1).solved == 3


@pytest.mark.slow
def test_spot_fits_end_where_scipys_do():
    drawn = spots.draw(10)
    assert spots.fit(drawn).fun == pytest.approx(list(map(spots.by_scipy, *drawn)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Chebyshev", "quantile", "bootstrap"])
def test_each_specialist_solves_the_fits_that_it_is_timed_on(kind):
    race = specialists._linear(kind, 30, 3, 4)
    if race.peer == "DAQP":
        pytest.importorskip("daqp")
    elif not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    (x0, *args), axes = race.inputs, race.in_axes
    theirs = jax.vmap(race.loss, (0, *axes[1:]))(race.solve(*args)[1], *args)
    ours = dgjax.minimize_batch(race.loss, x0, tuple(args), in_axes=axes)
    np.testing.assert_allclose(ours.fun, theirs, rtol=1e-4)


def test_the_portfolio_program_has_the_value_of_its_loss():
    returns, floors = refits.frontier(2)
    # At a prohibitive cost of trading, the even portfolio stays.
    even = float(refits.cvar(np.full(8, 1 / 8), returns))
    assert refits._cvar_program(10.0, returns, floors[0] - 1) == pytest.approx(even, rel=1e-6)


def test_a_drift_in_the_machines_speed_leaves_the_ratio_of_timings_in_turns():
    slowdown = iter([1, 1, 1, 2, 2, 2, 2, 2, 2, 1])
    (ours, _), (theirs, _) = timing.in_turns(
        lambda: (next(slowdown), None), lambda: (3 * next(slowdown), None)
    )
    assert theirs / ours == 3
