"""The parts of a smoothing episode, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from dgjax._methods.smoothing.estimate import Estimate
from dgjax._methods.smoothing.protocol import Observation
from dgjax._methods.smoothing.stencil import Stencil
from dgjax._methods.smoothing.step import project
from dgjax._numerics.probes import Box
from dgjax._phase.tick import Readings
from dgjax._problem.outputs import Outputs

STENCIL = Stencil(3, 0)
compiled_project = jax.jit(project)


@jax.jit
def advance(state, values, key):
    readings, none = Readings(values, values, jnp.zeros((7, 0))), jnp.zeros(0)
    return STENCIL.advance(
        state, Observation(readings, 0.0, None, jnp.full(3, 1e3), key, state.x, none)
    )[0]


def tick(state, hessian, key):
    points = np.asarray(STENCIL.points(state))
    return advance(state, np.sum(points @ hessian * points, axis=1) / 2, key)


def test_the_first_step_on_a_sphere_is_newtons():
    state = STENCIL.start(jnp.array([0.3, -0.5, 0.2]), jnp.ones(3), 0)
    np.testing.assert_allclose(tick(state, 5 * np.eye(3), np.uint32(0)).x, 0, atol=1e-14)


def test_a_rise_halves_the_next_step():
    """Probes that are all on one face of a kink see no curvature, so Newton's step is long."""
    state = STENCIL.start(jnp.full(3, 10.0), jnp.ones(3), 0)
    state = advance(state, STENCIL.points(state).sum(axis=1), np.uint32(0))
    values = STENCIL.points(state).sum(axis=1)
    fell, rose = (advance(state, values + shift, np.uint32(1)).x - state.x for shift in (0, 100))
    assert np.all(np.abs(rose) <= 0.501 * np.abs(fell)) and np.all(fell < 0)


def test_the_axes_learn_an_ill_conditioned_hessian():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hessian = rotation * [1, 1e2, 1e4] @ rotation.T
    state = STENCIL.start(jnp.ones(3), jnp.full(3, 0.1), 0)
    for key in range(50):
        state = tick(state, hessian, np.uint32(key))
    assert np.linalg.cond(state.axes @ hessian @ state.axes.T) < 30
    assert np.abs(state.x).max() < 1e-5


@given(st.integers(0, 2**31))
def test_the_projected_step_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    axes, jacobian = np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    wanted, values, box = (
        3 * rng.normal(size=3),
        -rng.uniform(0.1, 1, 2),
        Box(-np.ones(3), np.ones(3)),
    )
    step = np.asarray(compiled_project(wanted, np.zeros(3), values, jacobian, axes, box).step)
    rows = np.vstack([jacobian, axes.T, -axes.T])
    slacks = np.r_[-values, np.ones(6)] - rows @ step
    assert slacks.min() > -1e-3
    active = np.vstack([rows[slacks < 1e-3], np.zeros(3)])
    assert nnls(active.T, wanted - step)[1] < 1e-6


def test_an_estimate_is_the_mean_of_the_finite_values():
    values = np.array([[1.0, 2.0], [np.inf, 6.0], [np.inf, np.inf], [3.0, 3.0]])
    estimate = Estimate.at(jnp.zeros(1), 1)
    for pair in values:
        estimate = estimate.adding(Outputs(pair[:, None], -pair[:, None], None), pair < np.inf)
    assert (estimate.samples, estimate.ticks) == (5, 4)
    np.testing.assert_allclose([estimate.value, *estimate.constraints], [3, -3])
