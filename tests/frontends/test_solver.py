import numpy as np
import pytest

import dgjax
from tests.common import CENTRE, DISTINCT_METHODS, START, assert_same_run, cone, run


def finish(solver, fun=cone):
    while not solver.done:
        solver.tell([fun(x) for x in solver.ask()])
    return solver.result()


@pytest.mark.parametrize("method", DISTINCT_METHODS)
def test_matches_minimize(method):
    options = {"method": method, "max_evals": 300, "seed": 3}
    assert_same_run(finish(dgjax.Solver(START, **options)), run(cone, **options)[0])


def test_mistakes_are_named_and_change_nothing():
    solver = dgjax.Solver(START)
    with pytest.raises(RuntimeError, match="first tell"):
        solver.result()
    with pytest.raises(RuntimeError, match="call ask"):
        solver.tell([1.0])
    solver.tell([cone(x) for x in solver.ask()])
    with pytest.raises(RuntimeError, match="once for each ask"):
        solver.tell([1.0])
    points = solver.ask()
    with pytest.raises(ValueError, match=f"the {len(points)} points of ask.., got 2"):
        solver.tell([1.0, 2.0])
    with pytest.raises(ValueError, match="finite_max"):
        solver.tell(points)
    with pytest.raises(TypeError, match="NaN for a failure"):
        solver.tell([None] * len(points))
    with pytest.raises(ValueError, match="0 constraint"):
        solver.tell(points[:, 0], constraints=points)
    np.testing.assert_array_equal(solver.ask(), points)
    assert_same_run(finish(solver), run(cone)[0])
    with pytest.raises(RuntimeError, match="done"):
        solver.ask()


def test_constraints_from_both_sources_and_aux():
    solver = dgjax.Solver(START, constraints=lambda x: 1 - x[0])
    while not solver.done:
        points = solver.ask()
        solver.tell([cone(x) for x in points], constraints=points[:, 2] - 0.1, aux=list(points))
    result = solver.result()
    np.testing.assert_allclose(result.x, [1, -1.3, 0.1], atol=1e-6)
    np.testing.assert_array_equal(result.aux, result.x)


def test_pieces():
    result = finish(
        dgjax.Solver(START, method="finite_max"), lambda x: np.array([x - CENTRE, CENTRE - x])
    )
    assert result.fun < 1e-7
    assert result.weights.shape == (2, 3)


def test_values_can_be_told_to_a_new_process(tmp_path):
    path = tmp_path / "run"
    for _ in range(5):
        points = dgjax.Solver(START, checkpoint=path, resume=path).ask()
        solver = dgjax.Solver(START, checkpoint=path, resume=path)
        solver.ask()
        solver.tell([cone(x) for x in points])
    assert solver.result().nit == 4
    assert_same_run(finish(solver), run(cone)[0])


def test_a_start_that_holds_nan_is_done_at_once():
    solver = dgjax.Solver([0.0, np.nan, 0.0])
    assert (solver.done, solver.result().status) == (True, dgjax.Status.NONFINITE_START)
