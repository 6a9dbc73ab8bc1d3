import jax
import numpy as np
import pytest

from benchmarks import applied_optima, large_optima
from benchmarks.suites import applied
from dgjax import problems

PROBLEMS = {problem.name: problem for problem in applied.applied() + applied.held_out()}


def test_a_third_of_the_problems_is_held_out():
    assert (len(applied.applied()), len(applied.held_out()), len(PROBLEMS)) == (24, 12, 36)


def test_objectives_keep_float32():
    for problem in PROBLEMS.values():
        single = [array.astype(np.float32) for array in (problem.x0, *problem.args)]
        value = jax.eval_shape(problem.fun, *single)
        assert (value.shape, value.dtype) == ((), np.float32), problem.name


@pytest.mark.parametrize(
    ("name", "known"),
    [
        ("minimax/rational_exp", 1.2237125e-4),
        ("penalty/rosen_suzuki", -44),
        ("penalty/wong", 680.6300573),
    ],
)
def test_stored_optima_match_known_values(name, known):
    assert PROBLEMS[name].optimum == pytest.approx(known, rel=1e-8)


@pytest.mark.parametrize("name", ["minimax/saturation", "l1/ringing", "unscaled/wine_minimax"])
def test_stored_optima_are_reproduced(name):
    (recipe,) = (recipe for recipe in applied.recipes() if recipe.name == name)
    assert applied_optima.solve(recipe) == pytest.approx(PROBLEMS[name].optimum, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "coordinate"),
    [("path_averaging", 0.5), ("lovasz_petersen", -2), ("lovasz_cycle", -1.8412)],
)
def test_eigenvalue_optima_are_attained_at_equal_weights(name, coordinate):
    problem = PROBLEMS[f"eigenvalue/{name}"]
    value = problem.fun(np.full_like(problem.x0, coordinate), *problem.args)
    assert value == pytest.approx(problem.optimum, abs=2e-4)


def test_pieces_give_the_objective():
    problem = PROBLEMS["minimax/peak"]
    point = (problem.x0, *problem.args)
    assert jax.jit(problem.pieces)(*point).max() == pytest.approx(jax.jit(problem.fun)(*point))


@pytest.mark.parametrize(
    ("n", "loss"), [(20, "abs"), (20, "quantile"), (20, "relu"), (20, "hinge"), (70, "logistic")]
)
def test_the_dense_interior_point_method_matches_highs(n, loss):
    expected = problems.generate(n, loss).optimum
    assert large_optima.optimum(n, loss) == pytest.approx(expected, abs=1e-9)
