"""The optimizer beside the libraries that training scripts use."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen

import dgjax

pytestmark = pytest.mark.slow


def distance(params, goal=1.0):
    return sum(jnp.abs(leaf - goal).sum() for leaf in jax.tree.leaves(params))


def first_value(loss, params=None, opt=None, **keywords):
    opt, params = opt or dgjax.optimizer("subspace"), jnp.zeros(3) if params is None else params
    return opt.update(None, opt.init(params), params, value_fn=loss, **keywords)[1].value


@pytest.mark.parametrize("chunk_size", [1, 8])
def test_chunks_change_nothing(chunk_size):
    def updates(**options):
        opt, params = dgjax.optimizer("subspace", **options), jnp.zeros(3)
        return opt.update(None, opt.init(params), params, value_fn=distance)[0]

    np.testing.assert_allclose(updates(chunk_size=chunk_size), updates(), atol=1e-12)


def test_a_small_cnn_is_chunked_by_default():
    model, images = linen.Conv(16, (3, 3)), jnp.ones((64, 28, 28, 1), jnp.float32)
    params = model.init(jax.random.key(0), images)
    loss = lambda params: jnp.abs(model.apply(params, images)).mean()
    value = jax.jit(functools.partial(first_value, loss))(params)
    assert value == pytest.approx(float(loss(params)), rel=1e-3)


def naming(loss):
    @functools.wraps(loss)
    def weighted(params, weight=1.0, **keywords):
        return weight * loss(params, **keywords)

    return weighted


def popping(loss):
    @functools.wraps(loss)
    def weighted(*args, **keywords):
        return keywords.pop("weight", 1.0) * loss(*args, **keywords)

    return weighted


def closed(loss):
    return functools.wraps(loss)(lambda params, weight, goal: weight * loss(params, goal))


@pytest.mark.parametrize("wrap", [naming, popping, closed, lambda loss: jax.jit(naming(loss))])
@pytest.mark.parametrize("for_others", [{}, {"name": "a keyword of another optimizer"}])
def test_a_keyword_that_a_decorator_adds_is_passed(wrap, for_others):
    assert first_value(wrap(distance), weight=2.0, goal=5.0, **for_others) == 30


def test_a_composite_gets_only_the_keywords_of_its_inner_function():
    loss = dgjax.Composite(lambda params, goal: params - goal, lambda r: jnp.abs(r).sum())
    assert first_value(loss, goal=5.0, name="a keyword of another optimizer") == 15


@pytest.mark.parametrize("method", ["auto", "matcsg", dgjax.Subspace(rank=0)], ids=str)
def test_orbax_saves_and_restores_the_state(method, tmp_path):
    opt, params = dgjax.optimizer(method), jnp.zeros(3)
    step = lambda state: opt.update(None, state, params, value_fn=distance)[1]
    state = opt.init(params)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", opt.init(params + 1))
    chex.assert_trees_all_equal(restored, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(step, restored), state)


@pytest.mark.parametrize(
    ("method", "n", "lengths"),
    [
        ("auto", 1, (52, 159)),
        ("finite_max", 1, (52, 158)),
        ("matcsg", 1, (31, 172)),
        pytest.param(dgjax.Bundle(directions=3), 40, (296, 17695), marks=pytest.mark.slow),
    ],
)
def test_the_state_has_the_shapes_that_orbax_finds_in_format_2(method, n, lengths):
    state = jax.eval_shape(dgjax.optimizer(method).init, jnp.zeros(n, jnp.float32))
    assert tuple(leaf.size for leaf in state.internal[20:22]) == lengths


def test_a_mask_names_a_remedy_that_works():
    params = {"free": jnp.zeros(2), "held": jnp.zeros(2)}
    loss = lambda params: jnp.abs(params["free"] - params["held"] - 1).sum()
    masked = optax.masked(dgjax.optimizer("subspace"), {"free": True, "held": False})
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        masked.update(params, masked.init(params), params, value_fn=loss)

    opt = optax.chain(dgjax.optimizer("subspace"), optax.freeze({"free": False, "held": True}))

    def step(_, carry):
        updates, state = opt.update(carry[0], carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    trained, _ = jax.lax.fori_loop(0, 400, step, (params, opt.init(params)))
    assert loss(trained) < 0.1 and not trained["held"].any()


MODEL = eqx.nn.Sequential([eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.2)])


@pytest.mark.parametrize(
    "entry",
    [
        lambda model: dgjax.optimizer("subspace").init(model),
        lambda model: dgjax.value_and_discrete_grad(lambda m: m.layers[0].bias[0])(model),
        lambda model: dgjax.minimize(lambda m: 0.0, model, jit=False, max_evals=1),
        dgjax.Solver,
    ],
)
def test_a_dropout_rate_draws_a_warning_unless_it_is_partitioned_off(entry):
    with pytest.warns(UserWarning, match=r"layers\[1\]\.p.*equinox\.partition"):
        entry(MODEL)
    entry(eqx.partition(MODEL, eqx.is_inexact_array)[0])


def test_any_python_float_among_the_arrays_of_params_draws_a_warning():
    with pytest.warns(UserWarning, match="rate"):
        dgjax.optimizer("subspace").init({"w": jnp.zeros(2), "rate": 0.2})
