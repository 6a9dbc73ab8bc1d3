import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import dgjax

N = 5
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(40, N)), RNG.normal(size=40)
TRACES = []
STAIRS = 1e9  # a shift that selects a staircase instead, so that it compiles nothing new
# The subspace method stalls in the sharp valleys of a maximum.
ACCURACY = {"auto": 1e-6, "subspace": 1e-2}


def chebyshev(x, b, shift):
    worst = jnp.abs(A @ x - b).max()
    return jnp.where(shift == STAIRS, jnp.floor(2 * worst), worst + shift)


def optimum(b):
    rows = np.block([[A, -np.ones((40, 1))], [-A, -np.ones((40, 1))]])
    return linprog(np.eye(N + 1)[N], rows, np.concatenate([b, -b]), bounds=(None, None)).fun


@functools.cache
def stepper(method):
    opt = dgjax.optimizer(method)

    @jax.jit
    def step(x, state, b, shift):
        TRACES.append(method)
        updates, state = opt.update(None, state, x, value_fn=chebyshev, b=b, shift=shift)
        return optax.apply_updates(x, updates), state

    return opt, step


def run(method, count, start=None, b=lambda i: B, shift=lambda i: 0.0):
    step = stepper(method)[1]
    x, state = start or (jnp.zeros(N), dgjax.optimizer(method).init(jnp.zeros(N)))
    for i in range(count):
        x, state = step(x, state, b(i), float(shift(i)))
    return x, state


def converged(method):
    return run(method, 600)


def gap(x, b=B):
    return float(chebyshev(x, b, 0)) - optimum(b)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "subspace"])
class TestOnAChebyshevFit:
    def test_reaches_the_lp_optimum_and_compiles_once(self, method):
        x, state = converged(method)
        assert abs(gap(x)) < ACCURACY[method]
        assert state.value == pytest.approx(optimum(B), abs=ACCURACY[method])
        assert TRACES.count(method) == 1
        chex.assert_trees_all_equal_shapes_and_dtypes(state, stepper(method)[0].init(x))

    def test_stays_put(self, method):
        before = converged(method)
        x, state = run(method, 600, before)
        np.testing.assert_allclose(x, before[0], atol=ACCURACY[method])
        assert state.value <= before[1].value + 1e-15
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))

    def test_wakes_up_when_the_loss_changes(self, method):
        x, _ = run(method, 600, converged(method), b=lambda i: B[::-1] + 1)
        assert gap(x, B[::-1] + 1) < ACCURACY[method]

    def test_carries_on_from_parameters_that_were_moved(self, method):
        x, state = converged(method)
        near, _ = run(method, 1, (x + 3, state))
        assert np.abs(near - (x + 3)).max() < 1
        assert gap(run(method, 600, (x + 3, state))[0]) < ACCURACY[method]

    def test_never_compares_values_of_different_batches(self, method):
        shifts = RNG.choice([-1, 1], (2, 60)) * RNG.uniform(1, 100, (2, 60))
        first, second = (run(method, 60, shift=row.__getitem__)[0] for row in shifts)
        np.testing.assert_allclose(first, second, atol=1e-6)
        assert gap(first) < gap(np.zeros(N)) / 2

    def test_converges_on_noisy_batches_and_skips_corrupt_ones(self, method):
        batches = B + 0.1 * RNG.normal(size=(500, 40))
        batches[::7, 0] = np.nan
        x, state = run(method, 500, b=batches.__getitem__)
        assert gap(x) < 0.1
        assert state.radius == np.inf
        assert state.nfev == pytest.approx(16_000, abs=64)

    def test_follows_a_sudden_change_in_the_batches(self, method):
        noise = 0.01 * RNG.normal(size=(1600, 40))
        x, _ = run(method, 1600, b=lambda i: B + noise[i] + (i >= 1000) * A @ np.ones(N))
        moved = B + A @ np.ones(N)
        assert gap(x, moved) < 0.05 * gap(converged(method)[0], moved)


def test_a_converged_run_is_certified_and_only_watches_for_change():
    _, state = before = converged("auto")
    assert state.stationarity < 0.05 * np.linalg.norm(A, axis=1).mean() and state.radius < 0.1
    assert run("auto", 10, before)[1].nfev == state.nfev + 20


def test_batches_that_give_equal_values_are_still_told_apart():
    """Only a row that never attains the maximum changes, so re-evaluating shows nothing."""
    x, _ = start = converged("auto")
    row = np.arange(40) == np.argmin(np.abs(A @ x - B))
    _, state = run("auto", 5, start, b=lambda i: B + 1e-3 * (i + 1) * row)
    assert state.radius == np.inf


def test_an_unchanging_staircase_is_descended_to_the_bottom():
    """The bundle may give up on the plateaus; the walk must then carry on."""
    x, state = run("auto", 600, b=lambda i: A @ np.full(N, 3.0), shift=lambda i: STAIRS)
    assert state.value == 0
    assert np.abs(x - 3).max() < 0.5


def scan(opt, params, loss, batches):
    def step(carry, batch):
        params, state = carry
        zeros = jax.tree.map(jnp.zeros_like, params)
        updates, state = opt.update(zeros, state, params, value_fn=loss, batch=batch, other=1)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, opt.init(params)), batches)[0]


def test_in_a_chain_under_scan_on_a_mixed_pytree():
    def loss(params, batch):
        w, b = params["w"], params["b"].astype(jnp.float32)
        return jnp.abs(w - 200 - batch).mean() / 100 + jnp.abs(b + 1).mean()

    params = {"w": jnp.zeros(3, jnp.float32), "b": jnp.ones(2, jnp.bfloat16), "count": jnp.int32(7)}
    scale = {"w": 100, "b": 1, "count": None}
    opt = optax.chain(dgjax.optimizer("subspace", scale=scale), optax.scale(0.5))
    after, state = scan(opt, params, loss, RNG.normal(size=(600, 3)).astype(np.float32))
    chex.assert_trees_all_equal_shapes_and_dtypes(after, params)
    assert loss(after, 0) < 0.05 and after["count"] == 7
    assert optax.tree.get(state, "nfev") == 600 * 32
    assert optax.tree.get(state, "value") < 0.1


def test_without_jit_it_sees_a_closure_change_and_counts_every_evaluation():
    seen, goal = [], 0.0

    def record(points):
        seen.extend(np.array(points).reshape(-1, N))
        return points

    def loss(x):
        x = jax.pure_callback(record, x, x, vmap_method="broadcast_all")
        return jnp.abs(x - goal).sum()

    opt, x = dgjax.optimizer("subspace", min_width=0.5, chunk_size=64), jnp.ones(N)
    state = opt.init(x)
    for goal in (1.0, 2.0, 3.0):
        _, state = opt.update(None, state, x, value_fn=loss)
        assert state.value == N * (goal - 1)
    jax.block_until_ready(state)
    assert state.nfev == len(seen)
    assert np.abs(seen[-1] - 1).min() > 0.4


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"method": "adam"}, ValueError),
        ({"method": 0.01}, TypeError),
        ({"first_step": 0}, ValueError),
        ({"min_width": "wide"}, TypeError),
        ({"tol": -1}, ValueError),
        ({"seed": 0.5}, TypeError),
        ({"chunk_size": 0}, ValueError),
    ],
)
def test_bad_settings_are_named(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        dgjax.optimizer(**settings)


def test_wrong_calls_say_what_to_do():
    opt, x = dgjax.optimizer("subspace"), jnp.zeros(N)
    state = opt.init(x)
    with pytest.raises(TypeError, match="value_fn=loss"):
        opt.update(x, state, x)
    with pytest.raises(ValueError, match="scalar"):
        opt.update(None, state, x, value_fn=jnp.abs)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        opt.update(None, state, x, value_fn=lambda x: np.linalg.norm(x))
    with pytest.raises(ValueError, match=r"init\(params\)"):
        opt.update(None, state, jnp.zeros(2), value_fn=jnp.sum)
    with pytest.raises(TypeError, match="float"):
        opt.init(jnp.arange(3))
    with pytest.raises(ValueError, match="subspace"):
        dgjax.optimizer("bundle").init(np.zeros(10**6))
