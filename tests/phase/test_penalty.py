import jax.numpy as jnp
import pytest

from dgjax._numerics.probes import Probes
from dgjax._phase.penalty import Penalty, Point, update_leaders
from dgjax._problem.outputs import Outputs


def point(value, constraint):
    return Point(jnp.zeros(1), Outputs(jnp.array([value]), jnp.array([constraint]), None))


def test_the_boost_does_not_count_as_descent():
    """Otherwise an infeasible start would loosen the stopping test tenfold."""
    penalty = Penalty.initial(jnp.zeros(1)).calibrate(
        jnp.array(1.0), jnp.ones(1), jnp.zeros(1), 1e-7
    )
    before, after = point(1.0, 3.0), point(2.0, -1.0)
    assert penalty.merit(before.outputs) - penalty.merit(after.outputs) == 29
    assert penalty.fall(before, after) == 4


@pytest.mark.parametrize(("tie", "chosen"), [(0.0, 0), (0.2, 1), (0.45, 2), (9.0, 2)])
def test_of_points_that_tie_the_most_feasible_is_best(tie, chosen):
    """The merits are 1.02, 1.11, 1.3 and 1.4, and all four count as feasible."""
    penalty = Penalty.initial(jnp.zeros(1))._replace(tolerances=jnp.ones(1), tie=tie)
    values, constraints = jnp.array([[1.0, 1.1, 1.3, 1.4], [0.02, 0.01, -1.0, -2.0]])[..., None]
    trials, held = jnp.arange(4.0)[:, None], point(20.0, 0.0)
    probes, outputs = Probes(trials[:0], trials[:0], trials), Outputs(values, constraints, None)
    centre, best = update_leaders(penalty, held, held, probes, outputs, None)
    assert (centre.x, best.x) == (0, chosen)
