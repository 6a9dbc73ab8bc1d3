import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import kernels, timing
from dgjax._numerics.arrays import safe_norm, when


def doubled(condition, value):
    return when(condition, lambda held: 2 * held, value)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_when_acts_on_each_lane_of_nested_vmaps(axes):
    outer, inner = axes
    conditions = np.array([[True, False, True], [False, False, False]])
    given = conditions[slice(None) if outer == 0 else 0, slice(None) if inner == 0 else 0]
    found = jax.vmap(jax.vmap(doubled, (inner, 0)), (outer, 0))(given, jnp.ones((2, 3)))
    wanted = conditions[: 2 if outer == 0 else 1, : 3 if inner == 0 else 1]
    np.testing.assert_array_equal(found, np.broadcast_to(1 + wanted, (2, 3)))


def factorisations():
    """Of a `when` that no lane needs, and of one that one lane needs."""

    def factored(condition, matrix):
        return when(condition, lambda _: jnp.linalg.cholesky(matrix), matrix)

    matrices = np.tile(np.eye(3), (4, 1, 1))
    lowered = jax.jit(jax.vmap(factored)).lower(np.zeros(4, bool), matrices)
    # The pass that could move the work out of its loop is among those that the tests turn off.
    program = lowered.compile({"xla_disable_hlo_passes": ""})
    runs = (kernels.executions(program, np.arange(4) < lanes, matrices) for lanes in (0, 1))
    return [sum(ran[name] for name in ran if name.startswith("cholesky")) for ran in runs]


@pytest.mark.slow
def test_when_does_no_work_that_no_lane_needs():
    """In a process of its own, since the profiler would describe every program in this one."""
    assert timing.in_new_process(factorisations) == [0, 1]


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1.0, 1e200])
def test_a_safe_norm_has_the_range_of_the_floats(scale):
    rows = scale * jnp.array([[3.0, -4.0], [0.0, 1.0]])
    np.testing.assert_allclose(safe_norm(rows), [5 * scale, scale])
    np.testing.assert_allclose(safe_norm(rows, axis=0), [3 * scale, 17**0.5 * scale])
