"""A new objective runs on the compiled solver of another, with the result that its own gives."""

import contextlib

import jax
import jax.numpy as jnp
import pytest

import dgjax
from dgjax._loops.compiled import borrowing
from tests.common import START, assert_same_run, chebyshev_data, residuals, worst_residual

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU borrows")
A, b = chebyshev_data(0)


@contextlib.contextmanager
def solver_compilations(name="advance"):
    names = []

    def listener(event, seconds, fun_name="", **_):
        names.extend([fun_name] * ("to_mlir" in event and name in fun_name))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def soft_errors(x, shift):
    return jnp.log1p(jnp.abs(jnp.tanh(A @ x) * 3 - b - shift))


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        (worst_residual, lambda x, shift: soft_errors(x, shift).mean(), {}),
        pytest.param(
            worst_residual,
            lambda x, shift: soft_errors(x, shift).max(),
            {"bounds": (-2.0, 2.0), "history": True},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            worst_residual,
            lambda x, shift: soft_errors(x, shift).max(),
            {"jac": "autodiff"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["black box", "bounds", "gradients"],
)
def test_borrowed_and_own_runs_are_the_same(first, second, options, monkeypatch):
    options = options | {"method": "bundle"}
    dgjax.minimize(first, START, (A, b), **options)
    with solver_compilations() as compiled:
        borrowed = dgjax.minimize(second, START, (0.1,), **options)
        assert borrowed.success and not compiled
        monkeypatch.setattr(borrowing, "_MOST_SECONDS_LOST", 0.0)
        own = dgjax.minimize(second, START, (0.1,), **options)
        assert len(compiled) == 1
    assert_same_run(own, borrowed)
    if own.history is not None:
        assert own.history.fun.tolist() == borrowed.history.fun.tolist()


@pytest.mark.slow
def test_a_new_objective_compiles_no_rows():
    dgjax.minimize(dgjax.FiniteMax(residuals), START, (A, b))
    with solver_compilations("_tell") as compiled:
        result = dgjax.minimize(dgjax.FiniteMax(lambda x: abs(2 * A @ x - b)), START)
    assert result.success and not compiled


def test_a_borrower_evaluates_nothing_beyond_its_budget():
    dgjax.minimize(worst_residual, START, (A, b), method="bundle")
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return soft_errors(x, 0.0).sum()

    for budget in (1, 30):
        seen.clear()
        with solver_compilations() as compiled:
            result = dgjax.minimize(fun, START, max_evals=budget)
        jax.effects_barrier()
        assert result.nfev == len(seen) <= budget and not compiled
