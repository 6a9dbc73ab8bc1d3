"""The sweep's axes, the calibration and the stopping test, against closed forms."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgjax._methods.bundle import axes, memory, metric, stopping, subproblem
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.state import Plan
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.bundle.valleys import Ground
from dgjax._methods.calibration import pooling, probing
from dgjax._numerics.probes import Box, Probes
from dgjax._numerics.qp.active_set import Support, empty_support
from dgjax._phase.certificate import Certificate

seeds = st.integers(0, 2**31)
N = 4


def badly_scaled_root(rng):
    return 10 ** rng.uniform(-6, 6, (N, 1)) * (np.eye(N) + 0.3 * rng.uniform(-1, 1, (N, N)))


@given(seeds)
def test_axes_are_triangular_and_orthonormal_in_the_metric(seed):
    root = badly_scaled_root(np.random.default_rng(seed))
    directions = np.asarray(axes.of_metric(jnp.asarray(root), None).directions)
    assert not np.triu(directions, 1).any()
    in_metric = np.linalg.solve(root, directions.T)
    np.testing.assert_allclose(in_metric.T @ in_metric, np.eye(N), atol=1e-7)


@given(seeds)
def test_a_variable_at_a_bound_has_one_axis_and_gradients_are_exact(seed):
    rng = np.random.default_rng(seed)
    root, at_bound, gradient = badly_scaled_root(rng), rng.random(N) < 0.5, rng.normal(size=N)
    found = axes.of_metric(jnp.asarray(root), jnp.asarray(at_bound))
    directions, gradient = np.asarray(found.directions), gradient / np.abs(root).max(axis=1)
    assert np.all(np.count_nonzero(directions[:, at_bound], axis=0) == 1)
    np.testing.assert_allclose(np.linalg.solve(root, directions.T).T, found.in_metric, atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(found.in_metric, axis=1), 1)

    probes = Probes(np.zeros((1, N)), directions[-1:], np.zeros((0, N)), directions[None])
    values = np.r_[0, directions @ gradient][:, None]
    np.testing.assert_allclose(axes.gradients(probes, values, found.order)[0, 0], gradient, 1e-6)


def test_lengths_solve_the_parabola_whatever_the_units():
    """For sum(c (x - 1)^2) / 2 from 2, the slopes are c, and the stiffest variable gains most."""
    units, curvatures = np.array([1e-4, 1.0, 1e5]), np.array([1.0, 2.0, 4.0])
    held = probing.begin(jnp.asarray(2 * units), jnp.asarray(2 * units), jnp.uint32(0))
    for _ in range(2):
        probes = probing.probes(held, (1, 3), None)
        points = np.r_[probes.bases, probes.paths[0], probes.trials]
        values = (points / units - 1) ** 2 @ curvatures / 2
        held, found = probing.advance(held, probes, values, points[:, :0], 1e-16, 0.0)
    assert not held.active
    assert found.gain == pytest.approx(4 * (1 - 0.9**2) / 2)
    lengths = found.each / units
    np.testing.assert_allclose(curvatures * (lengths / 10 + lengths**2 / 2), found.gain)


def test_a_new_cut_sends_the_last_into_the_stalest_place_with_its_weight():
    values, zeros = jnp.array([1.0, 2.0, 3.0, 4.0]), jnp.zeros(4)
    cuts = Cuts(values[:, None], values, jnp.zeros(4, jnp.int32), *[zeros] * 5)
    new = jax.tree.map(lambda rows: 5 * rows[None, :1], cuts)
    support = Support(jnp.array([3, 0], jnp.int32), jnp.array([0.25, 0.75]))
    ages = jnp.array([0, 7, 2], jnp.int32)
    kept, ages, support, _ = memory.add(cuts, ages, support, new, jnp.array(True))
    assert kept.values.tolist() == kept.gradients[:, 0].tolist() == [1, 4, 3, 5]
    assert support.rows.tolist() == [1, 0] and ages.tolist() == [0, 0, 2]


@pytest.mark.parametrize(("spread", "kept"), [(0.5, 0.0), (12.0, 0.99)])
def test_pooling_removes_scatter_and_keeps_real_differences(spread, kept):
    logarithms = spread * np.array([-1.0, 1.0, -1.0, 1.0])
    pooled = np.log(pooling.pooled(jnp.exp(logarithms), jnp.zeros(4)))
    np.testing.assert_allclose(pooled, kept * logarithms, atol=1e-12)


@pytest.mark.parametrize(("ratio", "factor"), [(0.2, 1), (0.5, 1), (0.75, 2), (1.0, 4)])
def test_the_metric_grows_to_the_least_of_a_parabola(ratio, factor):
    """f = t^2 (1 - ratio) - t has that ratio at t = 1, and its least value at the factor."""
    step, yes, ratio = jnp.ones(2), jnp.array(True), jnp.array(ratio)
    outcome = metric.Outcome(step, 0 * step, ratio, ratio, yes, yes, ~yes)
    assert metric.change_after(outcome, ~yes).scale ** 2 == pytest.approx(factor)


@pytest.mark.parametrize(("ratio", "factor"), [(0.2, 3), (0.8, 3), (1.0, 4)])
def test_a_longer_trial_that_won_grows_the_metric_too_but_not_twice_over(ratio, factor):
    step, yes, ratio = jnp.ones(2), jnp.array(True), jnp.array(ratio)
    outcome = metric.Outcome(step, 0 * step, ratio, ratio, yes, yes, ~yes, best_multiple=3.0)
    assert metric.change_after(outcome, ~yes).scale ** 2 == pytest.approx(factor)


def usual_goal():
    one = jnp.array(1.0)
    known = Certificate(one, one, 0 * one, one, one, 1e-8 * one, 2e-16)
    return stopping.Goal.of(known, one, 1e-16 * one, 0.0, jnp.int32(Ground.BOWL))


def enclosure(vectors, slope_error, **progress):
    """Three cuts of equal weight that are exact at the centre."""
    vectors, zeros = jnp.array(vectors), jnp.zeros(3)
    step, support = -vectors.mean(axis=0), Support(jnp.arange(3), zeros + 1 / 3)
    answer = Answer(step, step @ step, 1.0, support, vectors, zeros, support.weights, 1.0)
    return put_to_the_test(answer, zeros + slope_error, **progress)


def put_to_the_test(answer, slope_errors, testing=0, growth=1.0):
    goal = usual_goal()
    progress = stopping.Progress(1.0, jnp.int32(0), jnp.int32(testing), jnp.array(growth))
    cuts, far = (
        SimpleNamespace(slope_errors=slope_errors, owners=0 * slope_errors),
        jnp.eye(2) / 1e6,
    )
    return stopping.enclose(answer, 0 * slope_errors, cuts, far, np.ones(2, bool), progress, goal)


@given(seeds)
def test_the_new_metric_is_the_ellipsoid_widened_tenfold_and_capped(seed):
    vectors = np.random.default_rng(seed).normal(size=(3, 2)) * [1e-2, 1e-5]
    vectors -= vectors.mean(axis=0)
    found, level = enclosure(vectors, 0.0), 30 * usual_goal().negligible
    expected = 100 * np.linalg.inv(vectors.T @ vectors / 3 / level + np.eye(2))
    np.testing.assert_allclose(found.transform @ found.transform.T, expected, rtol=1e-6)
    assert found.typical**4 == pytest.approx(np.linalg.det(expected))


def test_a_vertex_is_enclosed():
    assert enclosure([[1.0, 0.0], [-0.5, 1.0], [-0.5, -1.0]], 1e-6).gap < 1e-12


@pytest.mark.parametrize(
    "along", [[1e-6, 1e-6, 1e-6], [1e-6, -2e-6, 1e-6]], ids=["a slope", "errors alone"]
)
def test_a_valley_is_not_and_the_metric_turns_to_it(along):
    found = enclosure(np.c_[[1.0, -0.5, -0.5], along], 1e-6)
    assert found.gap == np.inf
    across, lengthwise = np.linalg.norm(found.transform, axis=1)
    assert lengthwise > 100 * across


@pytest.mark.parametrize(("size", "passes"), [(1e-4, True), (1e-10, False)])
def test_a_long_test_proves_nothing_in_a_metric_that_has_collapsed(size, passes):
    vectors = size * np.c_[[1.0, -0.5, -0.5], [1e-3] * 3]
    assert (enclosure(vectors, 0.0, testing=50, growth=1e20).gap < np.inf) == passes


@pytest.mark.parametrize(
    ("failures", "reopens", "passes"), [(0, False, True), (30, False, False), (30, True, True)]
)
def test_nor_does_growth_that_only_undoes_what_an_edge_took(failures, reopens, passes):
    goal = usual_goal()
    progress = stopping.Progress(1.0, jnp.int32(0), jnp.int32(0), jnp.array(1.0))
    # f falls at every tick, and that must not cancel the debt.
    for k in range(failures + 1):
        last = k == failures
        best = SimpleNamespace(value=jnp.array(-1.0 * k))
        tick = SimpleNamespace(first=jnp.array(last and reopens), best=best)
        progress = progress.after(tick, goal, finite=jnp.array(last))
    vectors = 1e-4 * np.c_[[1.0, -0.5, -0.5], [1e-3] * 3]
    found = enclosure(vectors, 0.0, testing=50, growth=1e20 * progress.growth)
    assert (found.gap < np.inf) == passes


@pytest.mark.parametrize(("move", "across"), [(3e-4, 0.1), (3e-5, 0.5)])
def test_only_a_short_failed_move_is_taken_for_an_edge(move, across):
    """After an overflow, steps that stay long send a decay rate on to its plateau."""
    sizes, step = jnp.array([1e-3, 1e3]), jnp.array([move, 0.0])
    plan = Plan(*[sizes] * len(Plan._fields))
    tick = SimpleNamespace(sizes=sizes, probes=SimpleNamespace(bases=(sizes + step)[None]))
    no, one = jnp.array(False), jnp.array(1.0)
    outcome = metric.Outcome(step, step, -one, -one, no, no, no, far=plan.went_far(tick))
    root = metric.change_after(outcome, no).apply(jnp.eye(2))
    np.testing.assert_allclose(root @ root.T, np.diag([0.1, across]), atol=1e-6)


@pytest.mark.parametrize(("slope", "closed"), [(1.0, True), (-1.0, False)])
def test_a_bound_closes_a_direction_only_if_f_pushes_against_it(slope, closed):
    """f = slope * x_0 + |x_1| at the bound x_0 = 0, in a metric that has all but lost x_0."""
    zeros, one = jnp.zeros(2), jnp.zeros(1)
    best = SimpleNamespace(constraints=one[:0])
    tick = SimpleNamespace(
        best=best, outputs=one, best_x=zeros, box=Box(jnp.array([0, -1.0]), zeros + 1)
    )
    gradients = jnp.array([[slope, 1], [slope, -1]])
    cuts = SimpleNamespace(gradients=gradients, values=zeros, owners=jnp.zeros(2, jnp.int32))

    @jax.jit
    def gap(root):
        answer = subproblem.solve(
            tick, root, cuts, zeros, empty_support(6, 2, float), None, 50, 1e-9
        )
        return put_to_the_test(answer, zeros).gap

    assert (gap(jnp.diag(jnp.array([1e-3 if closed else 1e-7, 1]))) < np.inf) == closed
