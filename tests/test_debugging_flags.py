"""JAX's debugging flags act on the user's code, and the solver's own never trips them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dgjax
from tests.common import CENTRE, QUICK, START, cone

pytestmark = pytest.mark.slow


def minimize(fun):
    return dgjax.minimize(fun, START, history=True, target=0.5, **QUICK).x


def batch(fun):
    return dgjax.minimize_batch(
        fun, np.stack([START, -START]), history=True, target=0.5, **QUICK
    ).x[1]


def python(fun):
    """With the default method, whose own code makes the most of NaN."""
    jax_fun = lambda x: fun(jnp.asarray(x))
    return dgjax.minimize(jax_fun, START, history=True, target=0.5, jit=False).x


def optimizer(fun):
    opt, x = dgjax.optimizer("subspace", first_step=0.1), jnp.asarray(START)
    state = opt.init(x)
    for _ in range(3):
        updates, state = opt.update(None, state, x, value_fn=fun)
        x = optax.apply_updates(x, updates)
    return x


def discrete_grad(fun):
    return START - dgjax.value_and_discrete_grad(fun, directions=2)(jnp.asarray(START))[1]


def discrete_gradients(fun):
    return START - dgjax.discrete_gradients(fun, START, [[1.0, 0, 0]])[0]


every_entry = pytest.mark.parametrize(
    "entry", [minimize, batch, python, optimizer, discrete_grad, discrete_gradients]
)


def clean(x):
    return jnp.abs(x - CENTRE).sum()


@every_entry
def test_rank_promotion(entry):
    with jax.numpy_rank_promotion("raise"):
        assert cone(entry(clean)) < cone(START)
        with pytest.raises(ValueError, match="rank_promotion"):
            entry(lambda x: (x + jnp.ones((2, 3))).max())


@every_entry
@pytest.mark.parametrize(("flag", "numerator"), [(jax.debug_nans, 0.0), (jax.debug_infs, 1.0)])
def test_nans_and_infinities(entry, flag, numerator):
    def faulty(x):
        return clean(x) + numerator / (jnp.abs(x[0]) == START[0])  # anywhere but at the start

    with flag(True):
        assert cone(entry(clean)) < cone(START)
        with pytest.raises(FloatingPointError) as caught:
            entry(faulty)
    assert "faulty" in [frame.name for frame in caught.traceback]


@every_entry
def test_without_jit_the_function_sees_numbers(entry):
    def branching(x):
        assert isinstance(x, jax.Array)
        return sum(d if d > 0 else -d for d in np.asarray(x) - CENTRE)

    with jax.disable_jit():
        assert cone(entry(branching)) < cone(START)


def test_a_nan_that_the_function_masks_is_no_error():
    with jax.debug_nans(True):
        assert cone(minimize(lambda x: clean(x) + 0 * jnp.where(x > 0, jnp.log(x), 0)[0])) <= 0.5


def test_a_history_can_leave_a_jit_that_forbids_nan():
    with jax.debug_nans(True):
        result = jax.jit(lambda: dgjax.minimize(clean, START, history=True, target=0.5, **QUICK))()
    assert result.success and result.history.fun[-1] == np.inf
