import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from dgjax import Status, Subspace
from dgjax._methods.registry import choose
from dgjax._methods.subspace import walk as walking
from dgjax._methods.subspace.metric import Metric
from dgjax._phase.protocol import Setup
from dgjax._problem.layout import Layout

N = 20
CENTRE = np.cos(3.0 * np.arange(N))
KINDS = {
    "l1": lambda d: jnp.abs(d).mean(),
    "max": lambda d: jnp.abs(d).max(),
    "tiny": lambda d: 1e-18 * jnp.abs(d).mean(),
    "huge": lambda d: 1e12 * jnp.abs(d).mean(),
    "cliff": lambda d: jnp.where(d[1] < -1e-3, jnp.nan, jnp.abs(d).mean()),
    "stairs": lambda d: jnp.floor(4 * jnp.abs(d)).mean(),
    "noisy": lambda d: jnp.abs(d).mean() + 0.01 * jnp.sin(1e9 * d @ CENTRE),
    "unbounded": lambda d: d.sum(),
    "constant": lambda d: 1 + 0 * d[0],
}


def objective(x, kind):
    return jax.lax.switch(kind, list(KINDS.values()), x - CENTRE)


def solve(kind, **options):
    args = (list(KINDS).index(kind),)
    return dgjax.minimize(objective, jnp.zeros(N), args, method="subspace", **options)


@pytest.mark.parametrize("kind", ["l1", "max", "tiny", "huge", "cliff"])
def test_reaches_the_minimiser_and_claims_nothing(kind):
    result = solve(kind)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)
    assert result.status == Status.STALLED
    assert result.radius == result.stationarity == np.inf


def test_a_target_counts_as_success():
    assert solve("l1", target=1e-3).status == Status.TARGET_REACHED


def test_probes_outgrow_plateaus_and_noise():
    assert solve("stairs").fun < 0.6 * objective(jnp.zeros(N), list(KINDS).index("stairs"))
    assert np.abs(solve("noisy").x - CENTRE).mean() < 0.03


def test_hopeless_problems_get_their_status():
    assert solve("unbounded").status == Status.UNBOUNDED
    assert solve("constant").status == Status.FLAT


def test_bounds_and_constraints_in_strict_float32():
    def fun(x):
        return jnp.where(jnp.all(jnp.abs(x) <= 1), jnp.abs(x - goal).sum(), -jnp.inf)

    goal = jnp.array([2.0, -3.0, 0.5, 0.25], jnp.float32)
    with jax.numpy_dtype_promotion("strict"):
        result = dgjax.minimize(
            fun,
            jnp.zeros(4, jnp.float32),
            method="subspace",
            bounds=(-1, 1),
            constraints=lambda x: x[2] - 0.1,
        )
    assert result.x.dtype == jnp.float32
    np.testing.assert_allclose(result.x, [1, -1, 0.1, 0.25], atol=1e-3)


def test_ticks_do_not_grow_with_n_and_memory_is_linear():
    method, floats = Subspace(directions=10, rank=4), {}
    for n in (10**3, 10**6):
        setup = Setup(Layout.of(np.zeros(n, np.float32))[0], method, n, bounded=False)
        assert setup.tick_size == 12
        state = jax.eval_shape(lambda setup=setup: method.blank(setup))
        floats[n] = sum(leaf.size for leaf in jax.tree.leaves(state))
    assert all(count < 8 * n for n, count in floats.items())


def test_auto_turns_to_it_for_many_variables():
    assert [choose("auto", n).name for n in (1000, 5000)] == ["bundle", "subspace"]


def test_settings_are_checked_and_serialisable():
    method = Subspace(directions=4, rank=0)
    assert Subspace(**json.loads(json.dumps(dataclasses.asdict(method)))) == method
    with pytest.raises(ValueError, match="directions"):
        Subspace(directions=1)
    with pytest.raises(TypeError, match="rank"):
        Subspace(rank=1.5)


def test_the_metric_finds_and_shortens_a_steep_direction():
    rng = np.random.default_rng(0)
    steep = CENTRE / np.linalg.norm(CENTRE)

    def learn(metric, gradient):
        estimate = metric.shorten(gradient)
        return metric.learn(estimate * N**0.5 / jnp.linalg.norm(estimate)), None

    gradients = rng.normal(size=(2000, N)) + 20 * rng.normal(size=(2000, 1)) * steep
    metric, _ = jax.lax.scan(learn, Metric.identity(3, N, float), gradients)
    np.testing.assert_allclose(metric.axes @ metric.axes.T, np.eye(3), atol=1e-10)
    assert np.linalg.norm(metric.shorten(steep)) < 0.25
    assert np.median(np.linalg.norm(metric.shorten(np.eye(N)), axis=1)) > 0.8


WALK = walking.start(
    jnp.ones(3), jnp.array(1.0), jnp.array(0.01), Metric.identity(2, 3, float), jnp.uint32(0)
)
advance = jax.jit(walking.advance)


@given(st.lists(st.floats(width=32), min_size=6, max_size=6))
def test_no_values_can_spoil_the_walk(values):
    after = advance(WALK, jnp.array(values), 20.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(after))
    assert after.step > 0 and after.radius > 0


@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6), st.integers(-60, 60))
def test_the_walk_ignores_the_units_and_origin_of_values(values, exponent):
    values = jnp.array(values, float)
    first, second = (advance(WALK, v, 20.0) for v in (values, (values + 7) * 2.0**exponent))
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
