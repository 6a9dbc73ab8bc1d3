import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

from dgjax import discrete_gradients, value_and_discrete_grad
from tests.common import no_compilation

SLOPES = np.array([1.0, -2.0, 0.5, 3.0, 0.0, -1.0])


def smooth(params, x, power=2):
    value = jnp.sum(jnp.tanh(params["w"] @ x + params["b"]) ** power)
    return value, {"twice": 2 * value}


@pytest.mark.parametrize("argnums", [0, (1, 0), -1])
def test_agrees_with_autodiff(argnums):
    args = {"w": jnp.cos(jnp.arange(6.0)).reshape(2, 3), "b": 0.3}, jnp.array([0.5, -1.0, 0.2])
    ours, theirs = (
        jax.jit(transform(smooth, argnums, True))(*args, power=2.0)
        for transform in (value_and_discrete_grad, jax.value_and_grad)
    )
    chex.assert_trees_all_close(ours, theirs, atol=1e-3)


def test_leaves_keep_their_dtypes_and_others_get_zeros():
    def fun(params):
        return params["count"] * (params["a"].sum() + params["b"].astype(jnp.float32).sum())

    params = {"a": jnp.ones(2, jnp.float32), "b": jnp.ones(2, jnp.float16), "count": jnp.int32(3)}
    _, grads = jax.jit(value_and_discrete_grad(fun))(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(grads, params)
    np.testing.assert_allclose(np.concatenate([grads["a"], grads["b"]]), 3, rtol=0.2)
    assert grads["count"] == 0


def test_min_norm_runs_along_a_kink_within_the_radius():
    def fun(x):
        return 10 * jnp.abs(x[0]) + x[1]

    @jax.jit
    def both(radius):
        options = {"directions": 16, "radius": radius}
        x = jnp.array([1e-3, 0.0])
        return [
            value_and_discrete_grad(fun, combine=combine, **options)(x)[1]
            for combine in ("min_norm", "mean")
        ]

    np.testing.assert_allclose(both(1e-4), [[10, 1], [10, 1]], atol=1e-4)
    shortest, mean = both(1.0)
    np.testing.assert_allclose(shortest, [0, 1], atol=0.05)
    assert np.linalg.norm(shortest) < np.linalg.norm(mean)


def test_gradients_that_are_not_finite_are_left_out():
    def fun(x):
        return jnp.where(x[0] < 0, jnp.nan, x @ SLOPES)

    grad = jax.jit(value_and_discrete_grad(fun, directions=16, combine="mean"))(jnp.zeros(6))[1]
    np.testing.assert_allclose(grad, SLOPES, atol=1e-4)


def test_a_wide_step_sees_through_plateaus():
    def stairs(x):
        return jnp.floor(50 * x @ SLOPES) / 50

    grad = jax.jit(value_and_discrete_grad(stairs, radius=2.0, step=1.0))(jnp.full(6, 0.123))[1]
    np.testing.assert_allclose(grad, SLOPES, atol=0.1)


def test_subspace_estimates_are_unbiased():
    def estimate(seed):
        return value_and_discrete_grad(lambda x: x @ SLOPES, subspace=3, seed=seed)(jnp.ones(6))[1]

    estimates = jax.jit(jax.vmap(estimate))(jnp.arange(4000))
    np.testing.assert_allclose(estimates.mean(axis=0), SLOPES, atol=0.15)
    assert np.all(estimates @ SLOPES > -1e-6)


@pytest.mark.parametrize(("n", "subspace", "swept"), [(6, None, 6), (6, 4, 4), (5000, "auto", 256)])
def test_evaluations_are_as_documented(n, subspace, swept):
    calls = []

    def record(values):
        calls.append(np.size(values))
        return values

    def fun(x):
        return jax.pure_callback(record, x[0], x.sum(), vmap_method="broadcast_all")

    grad = value_and_discrete_grad(
        fun, subspace=subspace, directions=2, combine="mean", chunk_size=100
    )
    jax.block_until_ready(jax.jit(grad)(jnp.zeros(n)))
    assert sum(calls) == 2 * (swept + 1) + 2


def test_feeds_a_train_state_on_float32_minibatches():
    rng = np.random.default_rng(0)
    truth, inputs = rng.normal(size=40).astype("f"), rng.normal(size=(400, 32, 40)).astype("f")

    def loss(params, x):
        return jnp.abs(x @ (params["w"] - truth)).mean()

    def step(state, x):
        value, grads = value_and_discrete_grad(loss, subspace=16)(state.params, x)
        return state.apply_gradients(grads=grads), value

    adam = optax.adam(optax.cosine_decay_schedule(0.1, 400))
    state = TrainState.create(apply_fn=None, params={"w": jnp.zeros(40, jnp.float32)}, tx=adam)
    state, _ = jax.lax.scan(step, state, inputs)
    # The last iterate of a stochastic run jitters: its mean error is steady, its largest is not.
    assert np.abs(state.params["w"] - truth).mean() < 0.03 * np.abs(truth).mean()


@pytest.mark.parametrize("options", [{}, {"subspace": 4}])
def test_eager_calls_compile_once_and_see_new_values(options):
    def slopes(factor):
        fun = lambda x: factor * (x @ SLOPES)
        grad = value_and_discrete_grad(fun, chunk_size=2, **options)(jnp.ones(6))[1]
        return grad, discrete_gradients(fun, jnp.ones(6), np.ones((1, 6)), chunk_size=2)[0]

    first, _ = slopes(1.0)
    with no_compilation():
        grad, whole = slopes(3.0)
    np.testing.assert_allclose(grad, 3 * first, atol=1e-3)
    np.testing.assert_allclose(whole, 3 * SLOPES, atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"argnums": "x"}, TypeError),
        ({"argnums": 2}, TypeError),
        ({"argnums": (0, -1)}, ValueError),
        ({"has_aux": True}, TypeError),
        ({"radius": -1}, ValueError),
        ({"step": [1, 2]}, TypeError),
        ({"directions": 0}, ValueError),
        ({"combine": "median"}, ValueError),
        ({"subspace": "all"}, TypeError),
    ],
)
def test_bad_settings_are_named(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        value_and_discrete_grad(jnp.sum, **settings)(jnp.zeros(2))


def test_bad_functions_and_arguments_are_refused():
    with pytest.raises(ValueError, match="scalar"):
        value_and_discrete_grad(jnp.abs)(jnp.zeros(2))
    with pytest.raises(TypeError, match="float"):
        value_and_discrete_grad(jnp.sum)(3)
