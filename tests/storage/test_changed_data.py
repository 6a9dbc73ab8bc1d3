"""A run that is resumed on other data must not pass its old answer off as new."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from dgjax import Status
from tests.common import chebyshev_data, chebyshev_optimum, cone, run, worst_residual

T = np.arange(10.0)
OLD, NEW = 2 * T + 1 + np.sin(T), 50 - 3 * T + np.sin(T)
CHANGED = "f or its data have changed.*warm-start"


def line(p, y):
    return abs(p[0] * T + p[1] - y).sum()


def single(y, **options):
    return dgjax.minimize(line, np.zeros(2), (y,), **options)


def batch(y, **options):
    return dgjax.minimize_batch(line, np.zeros((2, 2)), (np.stack([OLD, y]),), **options)


def search(y, **options):
    return dgjax.multistart(line, np.zeros(2), (y,), starts=2, **{"max_evals": 300} | options)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("budget", [{}, {"max_evals": 20}], ids=["finished", "cut off"])
@pytest.mark.parametrize("solve", [single, batch, pytest.param(search, marks=pytest.mark.slow)])
def test_new_data_are_refused_and_the_file_is_untouched(solve, budget, jit, tmp_path):
    path = tmp_path / "run.npz"
    first = solve(OLD, jit=jit, checkpoint=path, resume=path, **budget)
    before = path.read_bytes(), path.stat().st_mtime_ns
    for options in ({"checkpoint": path, "resume": path}, {"resume": first}):
        with pytest.raises(ValueError, match=CHANGED):
            solve(NEW, jit=jit, **options)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert np.all(solve(OLD, jit=jit, resume=path).fun <= first.fun)


@pytest.mark.parametrize("jit", [True, False])
@given(row=st.integers(0, 9), power=st.floats(-6, 3), sign=st.sampled_from([-1, 1]))
def test_any_change_to_one_datum_is_seen(jit, row, power, sign):
    first = single(OLD, jit=jit, max_evals=20)
    with pytest.raises(ValueError, match=CHANGED):
        single(OLD + sign * 10**power * (row == T), jit=jit, resume=first)


@pytest.mark.parametrize("options", [{}, {"method": "bundle"}, {"jit": False}], ids=str)
def test_a_corrected_datum_that_leaves_the_largest_error_as_it_was(options):
    A, b = chebyshev_data(0)
    solve = lambda b, **more: dgjax.minimize(worst_residual, np.zeros(3), (A, b), **options, **more)
    first = solve(b)
    errors = A @ first.x - b
    corrected = b + errors * (np.arange(len(b)) == np.argsort(abs(errors))[-2])
    result = solve(corrected, resume=first)
    assert result.success and result.fun == pytest.approx(chebyshev_optimum(A, corrected), rel=1e-6)


def test_a_relaxed_constraint():
    solve = lambda top, **more: run(cone, constraints=lambda x: x[0] - top, **more)[0]
    with pytest.raises(ValueError, match=CHANGED):
        solve(0.5, resume=solve(0.0))


def test_under_a_trace_the_status_says_so():
    first = single(OLD)
    statuses = jax.vmap(lambda y: single(y, resume=first).status)(jnp.stack([OLD, NEW]))
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


@pytest.mark.parametrize("budget", [1, 40, 2000])
def test_a_noisy_function_resumes(budget):
    rng = np.random.default_rng(0)
    noisy = lambda x: cone(x) + 0.1 * rng.normal()
    for seed in range(5):
        first = run(noisy, max_evals=budget, seed=seed)[0]
        assert run(noisy, max_evals=budget + 100, resume=first)[0].nfev > first.nfev


def test_data_that_another_machine_has_rounded_resume():
    assert single(np.nextafter(OLD, 0), resume=single(OLD)).success
