import jax.numpy as jnp

from dgjax._machine.penalty import Penalty, Point
from dgjax._space.objective import Outputs


def point(value, constraint):
    return Point(jnp.zeros(1), Outputs(jnp.array([value]), jnp.array([constraint]), None))


def test_the_boost_does_not_count_as_descent():
    """Otherwise an infeasible start would loosen the stopping test tenfold."""
    penalty = Penalty.initial(jnp.zeros(1)).calibrate(jnp.array(1.0), jnp.ones(1), 1e-7)
    before, after = point(1.0, 3.0), point(2.0, -1.0)
    assert penalty.merit(before.outputs) - penalty.merit(after.outputs) == 29
    assert penalty.fall(before, after) == 4
