"""Many starts under one budget. Three variables share compiled code with other tests."""

import time

import jax
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._problem.geometry import read_space
from dgjax._search import hops
from dgjax._search.region import Region
from tests.common import CENTRE, START, Recorded, assert_same_run, cone, mesh_of, no_compilation

BOX = (-3.0, 3.0)


def wells(x):
    """Four minima, at (+-1, +-1, 0). The start lies in the worst."""
    return abs(x[..., :2] ** 2 - 1).sum(-1) + abs(x[..., 2]) + x[..., 0] / 2 + x[..., 1] / 4


WELLS = np.array([[-1, -1, 0], [-1, 1, 0], [1, -1, 0], [1, 1, 0]], float)


def search(fun=wells, x0=START, **options):
    recorded = Recorded(fun)
    return dgjax.multistart(recorded, x0, jit=False, **options), recorded


def assert_lists_wells(result):
    assert result.success and result.fun == pytest.approx(-0.75, abs=1e-5)
    np.testing.assert_allclose([minimum.x for minimum in result.minima], WELLS, atol=1e-4)
    np.testing.assert_allclose([minimum.fun for minimum in result.minima], wells(WELLS), atol=1e-5)
    np.testing.assert_array_equal(result.minima[0].x, result.x)


def test_it_lists_the_minima_and_claims_no_more():
    result, recorded = search(bounds=BOX, starts=40, history=True)
    assert_lists_wells(result)
    assert sum(minimum.found for minimum in result.minima) >= 30
    assert "may still be lower elsewhere" in result.message
    assert result.nfev == len(recorded.values) == result.history.nfev[-1]
    assert np.abs(recorded.queries).max() <= 3
    np.testing.assert_array_equal(recorded.queries[0], START)


def test_without_bounds_it_looks_around_x0():
    assert search()[0].fun == pytest.approx(-0.75, abs=1e-5)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, list])
def test_given_starts_are_all_tried(form):
    result, recorded = search(starts=form(1.1 * WELLS))
    assert_lists_wells(result)
    assert all((np.array(recorded.queries) == start).all(axis=1).any() for start in 1.1 * WELLS)


@pytest.mark.parametrize("stacked", [False, True])
def test_starts_as_pytrees(stacked):
    starts = [{"a": x[:2], "b": x[2], "name": "n"} for x in WELLS]
    starts = {"a": WELLS[:, :2], "b": WELLS[:, 2], "name": "n"} if stacked else starts
    fun, x0 = lambda p: wells(np.append(p["a"], p["b"])), {"a": START[:2], "b": 1.0, "name": "n"}
    result = dgjax.multistart(fun, x0, starts=starts, jit=False, max_evals=5, method="subspace")
    assert result.fun == -0.75 and result.x["name"] == "n"


@pytest.mark.parametrize(
    "starts", [0, 2.5, [], np.ones(3), np.ones((4, 2)), np.ones((3, 1)), [[1, 2, np.nan]], "many"]
)
def test_bad_starts(starts):
    with pytest.raises((ValueError, TypeError), match="starts"):
        search(starts=starts)


def test_it_refuses_a_trace():
    with pytest.raises(ValueError, match="minimize_batch"):
        jax.jit(lambda: dgjax.multistart(wells, START))()


@pytest.mark.parametrize("budget", [1, 2, 30, 200, 3000])
def test_the_budget_covers_the_whole(budget):
    result, recorded = search(max_evals=budget)
    assert result.nfev == len(recorded.values) <= budget
    assert result.fun == wells(result.x) == pytest.approx(min(recorded.values), abs=1e-6)
    assert result.nfev > 0.7 * budget or budget < 3000
    assert result.status == Status.MAX_EVALS or budget > 200


def test_the_time_limit_covers_the_whole():
    search(max_evals=100)
    started = time.perf_counter()
    result, recorded = search(lambda x: time.sleep(0.01) or wells(x), max_time=0.3)
    assert result.status == Status.MAX_TIME and time.perf_counter() - started < 10
    assert result.nfev == len(recorded.values) <= 32


def test_a_target_ends_every_run():
    result, recorded = search(target=-0.5, starts=WELLS[:1] * 1.2)
    assert result.status == Status.TARGET_REACHED and result.nfev == len(recorded.values) < 400


@pytest.mark.parametrize(
    ("fun", "x0", "status"),
    [
        (lambda x: np.nan, START, Status.NONFINITE_VALUE),
        (cone, START * np.nan, Status.NONFINITE_START),
        (np.sum, START, Status.UNBOUNDED),
        (lambda x: 1.0, START, Status.FLAT),
        (lambda x: cone(x) if x[0] < 1.5 else np.nan, START, Status.CONVERGED),
    ],
)
def test_awkward_objectives(fun, x0, status):
    assert search(fun, x0)[0].status == status


def test_hops_find_what_no_start_does():
    """Rastrigin's function has some thousand minima in this box."""
    ripples = lambda x: np.sum((x - CENTRE) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - CENTRE)))
    result, _ = search(ripples, bounds=(-5, 5), starts=1, max_evals=30_000, target=1e-6)
    assert result.status == Status.TARGET_REACHED


def test_an_interrupted_screening_is_counted():
    _, whole = search(cone, starts=1, max_evals=4000)
    moved = np.sum(np.diff(whole.queries, axis=0) != 0, axis=1)
    scanning = np.flatnonzero(np.convolve(moved == 1, np.ones(20), "valid") == 20)[0] + 20
    values = []

    def interrupted(x):
        if len(values) == scanning:
            raise KeyboardInterrupt
        values.append(cone(x))
        return values[-1]

    result, _ = search(interrupted, starts=1, max_evals=4000)
    assert (result.status, result.nfev) == (Status.INTERRUPTED, scanning)


def test_a_leap_lands_at_the_lowest_point_of_a_parabolic_valley():
    layout, space, start = read_space(START, None, None)
    along = np.array([0.0, 0.6, 1.0])
    points = CENTRE + along[:, None] * START
    landed = hops.leap(Region(start, layout, space, 0), points, (along - 3) ** 2)
    np.testing.assert_allclose(landed[0], CENTRE + 3 * START)


def test_starts_fill_the_bounds_and_keep_to_a_single_one():
    bounds = np.array([-1, 0, -np.inf]), np.array([3, np.inf, np.inf])
    layout, space, start = read_space(START, bounds, None)
    starts = space.expand(Region(start, layout, space, 0).starts(16, 0))
    np.testing.assert_array_equal(np.sort(np.floor(4 * (starts[:, 0] + 1))), np.arange(16))
    assert np.all(starts[:, 1] > 0)


@pytest.mark.slow
def test_constraints_rule_out_the_lowest_minimum():
    result, _ = search(bounds=BOX, constraints=lambda x: [0.5 - x[0], -1])
    assert result.success and result.violation < 1e-6
    np.testing.assert_allclose(result.x, WELLS[2], atol=1e-4)
    assert all(minimum.x[0] > 0.49 for minimum in result.minima)


def test_aux_of_any_kind_belongs_to_x():
    result, _ = search(lambda x: (wells(x), (x.copy(), search)), has_aux=True, max_evals=2000)
    np.testing.assert_array_equal(result.aux[0], result.x)
    assert result.aux[1] is search


def test_vectorized_calls_and_workers_change_nothing():
    plain = dgjax.multistart(wells, START, jit=False, max_evals=3000)
    for options in ({"vectorized": True}, {"workers": map}):
        assert_same_run(dgjax.multistart(wells, START, jit=False, max_evals=3000, **options), plain)


def stop_after(rounds):
    seen = []

    def callback(result):
        seen.append(result)
        assert result.status == Status.RUNNING
        if len(seen) == rounds:
            raise StopIteration

    return callback


@pytest.mark.parametrize("rounds", [1, 6])
def test_a_stopped_search_resumes_as_if_unbroken(rounds, tmp_path):
    whole, _ = search(max_evals=4000)
    first, _ = search(max_evals=4000, callback=stop_after(rounds), checkpoint=tmp_path / "run")
    assert first.status == Status.CALLBACK_STOP
    for source in (tmp_path / "run", first, first):
        resumed, recorded = search(max_evals=4000, resume=source)
        assert_same_run(resumed, whole)
        assert len(recorded.values) == whole.nfev - first.nfev + 1  # to check f


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failure_loses_nothing(error, tmp_path):
    values, path = [], tmp_path / "run"

    def failing(x):
        if len(values) == 500:
            raise error
        values.append(wells(x))
        return values[-1]

    if error is KeyboardInterrupt:
        result, _ = search(failing, checkpoint=path)
        assert (result.status, result.nfev) == (Status.INTERRUPTED, 500)
    else:
        with pytest.raises(error):
            search(failing, checkpoint=path)
    result, recorded = search(resume=path)
    assert result.success and result.nfev - len(recorded.values) > 490


def test_checkpoints_of_other_calls_are_refused():
    single = dgjax.minimize(wells, START, jit=False, max_evals=30)
    many, _ = search(max_evals=30)
    with pytest.raises(ValueError, match="multistart = False"):
        search(resume=single)
    with pytest.raises(ValueError, match="another problem"):
        dgjax.minimize(wells, START, jit=False, resume=many)
    with pytest.raises(ValueError, match="another problem"):
        search(x0=np.ones(4), resume=many)


def test_the_progress_bar_counts_evaluations(capsys):
    search(max_evals=300, progress=True)
    assert "/300" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_jax_objective(on_mesh, tmp_path):
    options = {"bounds": BOX, "starts": 1.1 * WELLS}
    options |= {"mesh": mesh_of(), "schedule": "vmap"} if on_mesh else {}
    whole = dgjax.multistart(wells, START, **options)
    assert_lists_wells(whole)
    with no_compilation():
        first = dgjax.multistart(
            wells, START, callback=stop_after(3), checkpoint=tmp_path / "run", **options
        )
    resumed = dgjax.multistart(wells, START, resume=tmp_path / "run", **options)
    assert first.nfev < whole.nfev
    assert_same_run(resumed, whole)


def test_a_lower_target_reopens_the_search():
    first, _ = search(target=0.0)
    resumed, _ = search(target=-0.74, resume=first)
    assert resumed.status == Status.TARGET_REACHED and resumed.fun <= -0.74 < first.fun


@pytest.mark.parametrize("seed", range(3))
def test_under_noise_the_luckiest_run_does_not_win(seed):
    rng = np.random.default_rng(seed)
    result, _ = search(
        lambda x: wells(x) + 0.05 * rng.normal(), bounds=BOX, max_evals=10_000, seed=seed
    )
    assert not result.success and "noisy" in result.message
    assert wells(result.x) < -0.7 and result.fun == pytest.approx(wells(result.x), abs=0.08)
