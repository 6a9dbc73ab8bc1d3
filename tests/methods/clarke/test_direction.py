import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from dgjax._methods.clarke import direction
from dgjax._methods.clarke.scales import Scales

N = 4
seeds = st.integers(0, 2**32 - 1)
UNIT = Scales(1.0, 1.0, 0.0, 0.0)
choose = jax.jit(direction.choose, static_argnums=2)
choose_parameters = jax.jit(direction.choose_parameters)
conjugate_parameters = jax.jit(direction.conjugate_parameters)
bound_angle = jax.jit(direction.bound_angle, static_argnums=2)
is_stable = jax.jit(direction.is_stable, static_argnums=1)
remember = jax.jit(direction.remember)


def unit(vector):
    return np.asarray(vector) / np.linalg.norm(vector)


def matrix(beta, theta):
    return beta * np.eye(N) + theta * (np.eye(N, k=1) + np.eye(N, k=-1))


def history(beta, theta):
    """v, steps and changes for which (beta, theta) solves both conjugacy equations."""
    v, changes = np.array([2.0, 1, -3, 1]), np.array([[1.0, 2, 0, 1], [0, 1, -1, 3]])
    d = unit([1.0, 1, 0, -1])
    lengths = changes @ (v - matrix(beta, theta) @ d) / (v @ d)
    if lengths[0] < 0:
        raise ValueError("The last step would point against d.")
    return v, np.outer(lengths, d), changes


def memory_of(v, steps, changes, held=2, uses=0):
    return direction.Memory(np.zeros(N), v, steps, changes, np.int32(held), np.int32(uses))


def dai_liao(v, steps, changes):
    return v @ (changes[0] - steps[0]) / (unit(steps[0]) @ changes[0])


@given(seeds)
def test_conjugacy_equations_hold_before_the_safeguards(seed):
    rng = np.random.default_rng(seed)
    v, steps, changes = rng.normal(size=N), rng.normal(size=(2, N)), rng.normal(size=(2, N))
    scalar, both, determinant = conjugate_parameters(v, steps, changes)
    assume(abs(determinant) > 1e-4)
    raw = -v + matrix(*np.asarray(both)) @ unit(steps[0])
    np.testing.assert_allclose(changes @ raw, -steps @ v, atol=1e-9)
    raw = -v + matrix(*np.asarray(scalar)) @ unit(steps[0])
    assert scalar[1] == 0
    assert changes[0] @ raw == pytest.approx(-steps[0] @ v, abs=1e-9)


@given(st.floats(-6, 6), st.floats(-3, 3))
def test_stability_matches_the_eigenvalues_of_the_matrix(beta, theta):
    assume(abs(beta) > 1e-9)
    least, *_, most = np.linalg.eigvalsh(matrix(beta, theta))
    expected = least > 0 and most <= 1e3 * least and beta <= 5
    assert is_stable(np.array([beta, theta]), N) == expected


def test_sound_matrix_parameters_are_used():
    np.testing.assert_allclose(choose_parameters(*history(0.5, 0.1), 2), [0.5, 0.1])


@pytest.mark.parametrize(
    ("beta", "theta", "usable_steps"),
    [(0.5, 0.1, 1), (0.1, 0.5, 2), (0.1619, 0.1, 2), (5.5, -3.0, 2)],
    ids=["one step", "indefinite", "ill-conditioned", "large"],
)
def test_unsound_ones_fall_back_to_dai_liao(beta, theta, usable_steps):
    known = history(beta, theta)
    np.testing.assert_allclose(choose_parameters(*known, usable_steps), [dai_liao(*known), 0])


def test_singular_system_falls_back_to_dai_liao():
    v, steps, changes = history(0.5, 0.1)
    # Nearly the same equation twice, so the solution is still (0.5, 0.1).
    mix = np.array([[1, 0], [1, 1e-13]])
    found = choose_parameters(v, mix @ steps, mix @ changes, 2)
    np.testing.assert_allclose(found, [dai_liao(v, steps, changes), 0])


@pytest.mark.parametrize("fault", ["no memory", "no curvature", "not finite"])
def test_unusable_memory_gives_steepest_descent(fault):
    v, steps, changes = history(0.5, 0.1)
    steps = steps / 100
    changes[0] = {"no curvature": [0, 0, 1, 0], "not finite": np.nan}.get(fault, changes[0])
    found, memory = choose(memory_of(v, steps, changes, 2 * (fault != "no memory")), UNIT, 2)
    np.testing.assert_allclose(found, -unit(v))
    assert memory.uses == 0


def test_dominance_limits():
    rows, parameters = np.array([[1.0, 0], [0, 2]]), np.array([9.0, -9])
    limit = jax.jit(direction.limit_dominance)
    np.testing.assert_allclose(limit(parameters, np.array([0, 4.0]), rows), [2, -0.5])
    np.testing.assert_allclose(limit(parameters, np.array([0, 400.0]), rows), [5, -5])


@pytest.mark.parametrize("uses", [0, 6])
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_whole_direction_by_hand(depth, uses):
    v, steps, changes = history(0.5, 0.1)
    parameters = [(0, 0), (dai_liao(v, steps, changes), 0), (0.5, 0.1)][depth]
    expected = -v + (2 + uses) ** -0.85 * matrix(*parameters) @ unit(steps[0])
    # In units in which the steps are too short for diagonal scaling.
    memory = memory_of(1e6 * v, 1e-3 * steps, 1e6 * changes, uses=uses)
    found, memory = choose(memory, Scales(1e-3, 1e6, 0.0, 0.0), depth)
    np.testing.assert_allclose(found, unit(expected))
    assert memory.uses == uses + (depth > 0)


def test_memory_and_scaling_follow_the_last_three_points():
    points = np.array([[9.0, 9, 9, 9], [0, 0, 0, 0], [4, 0.1, 0, 1e9], [6, 0.2, 0, 3e9]])
    memory = direction.blank(N, jnp.float64)
    for i, x in enumerate(points):
        memory = remember(memory, x, np.full(N, 10.0 * i))
        assert memory.held == min(i, 2)
        memory = remember(memory, x, np.full(N, 10.0 * i + i))  # after a null step
    np.testing.assert_allclose(memory.steps, np.diff(points, axis=0)[:0:-1])
    np.testing.assert_allclose(memory.changes[:, 0], [30 - 22, 20 - 11])
    scaling = np.array([4, 1, 1, 1e8])
    np.testing.assert_allclose(jax.jit(direction.diagonal_scaling)(memory), scaling)
    v = np.array([1, 1, 1, 1e-8])
    found, _ = choose(memory_of(v, memory.steps, np.zeros((2, N))), UNIT, 2)
    np.testing.assert_allclose(found, -unit(scaling * v))


@given(seeds, st.sampled_from([1e-12, 0.3]))
def test_angle_condition(seed, cosine):
    raw, v = np.random.default_rng(seed).normal(size=(2, N))
    found = np.asarray(bound_angle(raw, v, cosine))
    assert -found @ unit(v) >= cosine - 1e-15
    # Theorem 1, as printed.
    excess = (v @ v) * (raw @ raw) * (1 - (unit(raw) @ unit(v)) ** 2) / (1 - cosine**2)
    shift = max(0, (v @ raw + cosine * np.sqrt(excess)) / (v @ v))
    np.testing.assert_allclose(found, unit(raw - shift * v), atol=1e-12)


@pytest.mark.parametrize("multiple", [1.0, 0.0, np.nan])
def test_degenerate_correction_gives_steepest_descent(multiple):
    v = np.array([0, 2.0, 0, 0])
    np.testing.assert_array_equal(bound_angle(multiple * v, v, 1e-12), [0, -1, 0, 0])
