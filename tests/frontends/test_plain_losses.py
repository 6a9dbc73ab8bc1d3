"""Losses that are read from their trace, through every entry point."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dgjax
from benchmarks import random_losses, spellings
from dgjax._problem.reading import loss as reader
from dgjax._run import memory
from tests.common import (
    START,
    assert_same_run,
    by_rows,
    chebyshev_data,
    chebyshev_program,
    least_pinball,
    no_compilation,
    residuals,
    worst_residual,
)

A, B = chebyshev_data(0)
SWEEP = len(START) + 1


def pinball(x, A, b, level=0.5, weights=1.0):
    r = A @ x - b
    return jnp.nansum(weights * jnp.maximum(level * r, (level - 1) * r))


def solve(b=B, level=0.5, weights=1.0, **options):
    return dgjax.minimize(pinball, START, (A, b, level, weights * np.ones(20)), **options)


@pytest.mark.slow
@given(st.integers(0, 1000), st.floats(0.05, 0.95))
def test_quantiles_weights_and_gaps_may_come_in_args(seed, level):
    rng = np.random.default_rng(seed)
    weights, kept = rng.uniform(0.1, 3, 20), rng.permutation(20) > 3
    result = solve(np.where(kept, B, np.nan), level, weights)
    least = least_pinball((weights[:, None] * A)[kept], (weights * B)[kept], level, 1 - level)
    assert result.method == "composite" and by_rows(result) and result.nfev <= 6 * SWEEP
    assert result.success and result.fun == pytest.approx(least, rel=1e-7)


def test_another_loss_with_such_rows_compiles_no_solver():
    solve()
    with no_compilation():
        solve(2 * B, 0.9, 0.5)


def test_a_maximum_is_named_so_and_its_pieces_have_the_programs_weights():
    plain = dgjax.minimize(worst_residual, START, (A, B))
    pieces, exact = (
        dgjax.minimize(dgjax.FiniteMax(residuals), START, (A, B)),
        chebyshev_program(A, B),
    )
    assert plain.method == pieces.method == "finite_max" and plain.weights is None
    assert plain.fun == pytest.approx(exact.fun, rel=1e-7) and by_rows(plain) and by_rows(pieces)
    shares = -exact.ineqlin.marginals.reshape(2, -1).sum(axis=0)
    np.testing.assert_allclose(pieces.weights, shares, atol=1e-4)
    np.testing.assert_array_equal(pieces.active, shares > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "least", "most_sweeps"),
    [
        (lambda r: jnp.sqrt(abs(r) ** 3 + 1), lambda t: (t**3 + 1) ** 0.5, 5),
        (lambda r: jax.nn.softplus(jnp.r_[r, -r]), lambda t: np.logaddexp(0, t), 5),
        (lambda r: -jnp.log(50 - jnp.r_[r, -r]), lambda t: -np.log(50 - t), 30),
    ],
    ids=["of a kink", "smooth", "falling"],
)
def test_pieces_that_are_one_function_of_their_levels(shape, least, most_sweeps):
    result = dgjax.minimize(dgjax.FiniteMax(lambda x: shape(A @ x - B)), START)
    assert result.success and by_rows(result) and result.nfev <= most_sweeps * SWEEP
    assert result.fun == pytest.approx(least(chebyshev_program(A, B).fun), rel=1e-7)
    assert result.active.sum() == SWEEP


def test_a_rising_function_reports_its_own_value_gap_and_multiplier():
    """The nearest point to (3, 4) with x0 + x1 <= 1 is (0, 1), and the distance falls as 2^-0.5."""

    def distance(x):
        return 1e3 * jnp.linalg.norm(x - np.array([3, 4]))

    result = dgjax.minimize(distance, np.zeros(2), constraints=lambda x: x.sum() - 1)
    assert result.success and by_rows(result) and result.gap <= 1e-8 * result.fun
    assert result.fun == pytest.approx(1e3 * 18**0.5, rel=1e-8)
    assert result.multipliers[0] == pytest.approx(1e3 * 0.5**0.5, rel=1e-4)


@pytest.mark.slow
def test_a_function_that_stops_rising_is_found_out():
    result = dgjax.minimize(lambda x: (abs(x).sum() - 1) ** 2 + 1, START)
    assert not by_rows(result) and result.fun == pytest.approx(1, abs=1e-7)


def test_a_negative_weight_leaves_it_to_the_black_box():
    weights = np.r_[-0.1, np.ones(19)]
    result, black = solve(weights=weights), solve(weights=weights, method="bundle")
    assert result.success and not by_rows(result)
    assert result.fun == pytest.approx(black.fun, rel=1e-7)
    assert "not convex" in dgjax.explain(pinball, START, (A, B, 0.5, weights))


@pytest.mark.slow
def test_in_a_batch_it_costs_that_problem_alone():
    weights = np.stack([np.r_[-0.1, np.ones(19)], np.ones(20)])
    args, in_axes = (A, B, np.array([0.5, 0.8]), weights), (None, None, None, 0, 0)
    fits = dgjax.minimize_batch(pinball, START, args, in_axes=in_axes)
    alone = solve(weights=weights[0]).fun, least_pinball(A, B, 0.8, 0.2)
    np.testing.assert_allclose(fits.fun, alone, rtol=1e-7)
    assert fits.success.all() and fits.nfev[1] <= 2 < fits.nfev[0]


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    """By the envelope theorem, the slope in the level is the sum of the residuals."""

    def least(level):
        result = solve(level=level)
        return result.fun, (result.x, result.nfev)

    levels = jnp.array([0.33, 0.81])
    (values, (x, nfev)), slopes = jax.jit(jax.vmap(jax.value_and_grad(least, has_aux=True)))(levels)
    np.testing.assert_allclose(values, [least_pinball(A, B, q, 1 - q) for q in levels], rtol=1e-7)
    np.testing.assert_allclose(slopes, (x @ A.T - B[None]).sum(axis=1), rtol=1e-4)
    assert nfev.max() <= 6 * SWEEP


def test_a_run_resumes_in_another_method_from_its_best_point():
    least = least_pinball(A, B, 0.5, 0.5)
    for first, then in (("auto", "bundle"), ("bundle", "auto")):
        begun = solve(method=first, max_evals=SWEEP + 4)
        resumed = solve(method=then, resume=begun)
        assert resumed.success and resumed.nfev > begun.nfev
        assert resumed.fun == pytest.approx(least, rel=1e-6)
    assert_same_run(solve(resume=solve(max_evals=SWEEP + 4)), solve())


def test_gradients_of_the_rows_come_from_autodiff():
    result = solve(jac="autodiff")
    assert by_rows(result) and result.nfev < 2 * SWEEP and result.njev > 0
    assert result.fun == pytest.approx(least_pinball(A, B, 0.5, 0.5), rel=1e-7)


def test_a_jacobian_that_does_not_fit_is_not_made(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 20 * A.nbytes)
    monkeypatch.setattr(memory, "require_fit", lambda setup: None)
    for fun in (worst_residual, dgjax.FiniteMax(residuals)):
        text = dgjax.explain(fun, START, (A, B))
        assert text.startswith('method "bundle"') and "memory" in text


def test_an_error_in_the_reader_leaves_a_black_box(monkeypatch):
    monkeypatch.setattr(reader, "read", lambda *given: {}["a primitive of the future"])
    assert_same_run(solve(), solve(method="bundle"))
    with pytest.raises(ValueError, match="explain"):
        solve(method="composite")


def test_explain_lists_the_terms():
    def loss(x):
        r = A @ x - B
        return jnp.sqrt(r @ r + abs(x).sum() + jnp.sort(r)[-4:].mean() + jnp.exp(x).sum())

    line = f"{__file__}:{inspect.getsourcelines(loss)[1] + 2}"
    first, *terms, last = dgjax.explain(loss, START).splitlines()
    assert '"composite"' in first and "rising" in last and all(t.endswith(line) for t in terms)
    named = {term.split(":")[0].strip() for term in terms}
    assert named == {
        "a sum of 20 squares",
        "a sum of 3 kinks",
        "the 4 largest of 20 values",
        "a sum of 3 smooth terms",
    }


@pytest.mark.parametrize(
    ("name", "culprit"),
    [
        ("reduce_max", lambda r: r.reshape(2, -1).max(axis=0)),
        ("round", lambda r: abs(jnp.round(r))),
        ("log1p", jax.jit(lambda r: jnp.log1p(abs(r)))),
        ("sqrt", lambda r: abs(r).sum() + jnp.linalg.norm(r[:2])),
        ("min", lambda r: jnp.minimum(abs(r), 1)),
    ],
)
def test_explain_names_the_operation_and_the_line_in_the_way(name, culprit):
    text = dgjax.explain(lambda x: culprit(A @ x - B).sum(), START)
    line = inspect.unwrap(culprit).__code__.co_firstlineno
    assert text.startswith('method "bundle"') and f"`{name}` at {__file__}:{line}" in text


def test_constraints_that_gather_kinks_are_left_to_the_bundle_method():
    for constraint, name in (lambda x: abs(x).sum() - 1, "bundle"), (lambda x: abs(x) - 1, "comp"):
        text = dgjax.explain(lambda x: pinball(x, A, B), START, constraints=constraint)
        assert text.startswith(f'method "{name}')


@pytest.mark.slow
@pytest.mark.parametrize("look_alike", random_losses.LOOK_ALIKES)
@settings(max_examples=2)
@given(st.sampled_from(list(random_losses.ROWS)), st.booleans(), st.integers(0, 1000))
def test_no_random_loss_ends_in_success_above_the_bundle_method(look_alike, other, fits, seed):
    parts = (look_alike, other) if fits else (other, look_alike)
    runs = [random_losses.compare(*parts, seed + offset) for offset in range(5)]
    assert max(run.excess for run in runs) < 1e-7 and all(run.auto.success for run in runs)


def test_a_smooth_rest_on_unscaled_data_is_finished_by_the_rows():
    """A variable's slope vanishes at the minimum, which must not make it look huge."""
    loss = spellings.SPELLINGS["logistic lasso"][1]
    results = [dgjax.minimize(loss, np.zeros(6), spellings.data(seed)) for seed in range(5)]
    assert all(result.success and by_rows(result) for result in results)
    assert np.median([result.nfev for result in results]) < 20
