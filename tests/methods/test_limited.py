"""Descent in O(n) memory, alone and before the dense method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._methods.descent.quasi_newton import Metric
from tests.common import assert_same_run, run

N = 40
RNG = np.random.default_rng(0)
CENTRE, CURVATURES = RNG.normal(size=N), np.geomspace(1, 1e4, N)
OPTIONS = {"x0": np.zeros(N), "method": "limited_memory", "bounds": (-1, 9)}
NEAREST = np.maximum(CENTRE, -1)


def bowl(x):
    return 1 + CURVATURES @ (x - CENTRE) ** 2 / 2


def bowl_gradient(x):
    return CURVATURES * (x - CENTRE)


@pytest.mark.parametrize("pairs", [3, 20])
def test_the_metric_is_bfgs_on_its_diagonal(pairs):
    """Twenty pairs go round the ring, of which the last sixteen count."""
    rng, metric = np.random.default_rng(1), Metric.flat(jnp.ones(5))
    steps, root = rng.normal(size=(pairs, 5)), rng.normal(size=(5, 5))
    turns = steps @ (root @ root.T + np.eye(5)) + 0.1 * rng.normal(size=(pairs, 5))
    for step, turn in zip(steps, turns, strict=True):
        metric = jax.jit(Metric.updated)(metric, step, turn)
    metric = jax.jit(Metric.updated)(metric, steps[0], -turns[0])
    dense = np.diag(metric.diagonal)
    for step, turn in zip(steps[-16:], turns[-16:], strict=True):
        projection = np.eye(5) - np.outer(step, turn) / (step @ turn)
        dense = projection @ dense @ projection.T + np.outer(step, step) / (step @ turn)
    np.testing.assert_allclose(metric.times(root[0]), dense @ root[0], rtol=1e-8)


@pytest.mark.parametrize("factor", [1, 1e-40, 1e40])
def test_a_smooth_minimum_in_a_box_is_certified(factor):
    result, recorded = run(
        lambda x: factor * bowl(x), jac=lambda x: factor * bowl_gradient(x), **OPTIONS
    )
    assert result.success and result.nfev == len(recorded.values) < 1000
    assert result.fun - factor * bowl(NEAREST) <= result.gap <= 1e-7 * result.fun
    assert np.min(recorded.queries) >= -1


def test_many_kinks_are_passed_but_not_certified():
    """A lasso in a rotated basis, whose solution is a soft threshold there."""
    rotation = np.linalg.qr(RNG.normal(size=(N, N)))[0]
    centre = 0.3 * np.clip(CENTRE, -2, 2)
    fun = lambda x: ((rotation @ x - centre) ** 2).sum() / 2 + 0.2 * np.abs(rotation @ x).sum()
    jac = lambda x: (rotation @ x - centre + 0.2 * np.sign(rotation @ x)) @ rotation
    least = fun((centre - np.clip(centre, -0.2, 0.2)) @ rotation)
    result, _ = run(fun, jac=jac, max_evals=2000, **OPTIONS)
    assert result.fun == pytest.approx(least, rel=3e-3)
    assert not result.success and "jac" not in result.message


@pytest.mark.parametrize("kept", [-np.ones(N), np.arange(N) > 0], ids=["negated", "one_entry_lost"])
def test_a_wrong_gradient_earns_no_certificate(kept):
    result, _ = run(bowl, jac=lambda x: kept * bowl_gradient(x), max_evals=3000, **OPTIONS)
    assert not result.success and "values alone" in result.message
    assert result.fun < bowl(np.zeros(N)) / 2


def test_a_staircase_is_left_to_values():
    result, _ = run(lambda x: np.round(bowl(x), -1), jac=np.zeros_like, max_evals=3000, **OPTIONS)
    assert result.fun < bowl(np.zeros(N)) / 2 and "values alone" in result.message


def test_a_run_resumes_exactly_and_spends_its_whole_budget(tmp_path):
    options = {"jac": bowl_gradient, **OPTIONS}
    first, _ = run(bowl, max_evals=20, checkpoint=tmp_path / "run", **options)
    assert (first.status, first.nfev) == (Status.MAX_EVALS, 20)
    assert_same_run(run(bowl, resume=tmp_path / "run", **options)[0], run(bowl, **options)[0])


@pytest.mark.slow
def test_the_dense_method_finishes_what_the_prelude_began():
    """Also with a gradient that autodiff loses, which the same compiled code must notice."""

    def fun(x, lost):
        x = x.at[0].set(jnp.where(lost, jax.lax.stop_gradient(x[0]), x[0]))
        return ((x - CENTRE) ** 2).sum() / 2 + jnp.abs(x).sum() / 10

    options = {"jac": "autodiff", "method": "bundle"}
    least = float(fun(jnp.asarray(CENTRE - np.clip(CENTRE, -0.1, 0.1)), False))
    true, lying = (
        dgjax.minimize(fun, np.zeros(N), (np.array(lost),), **options) for lost in (False, True)
    )
    for result in (true, lying):
        assert result.success and result.fun == pytest.approx(least, rel=1e-7)
    assert "jac" in lying.message and "jac" not in true.message
    early = dgjax.minimize(fun, np.zeros(N), (np.array(False),), max_evals=N, **options)
    assert early.fun < 1.01 * least
