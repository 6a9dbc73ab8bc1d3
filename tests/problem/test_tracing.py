"""A call minimises the function as it is now, and compiles only for a new form."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax._problem.tracing import trace
from dgjax._run import compiling, program
from tests.common import (
    QUICK,
    START,
    chebyshev_data,
    chebyshev_optimum,
    no_compilation,
    worst_residual,
)


def distance(x, centre):
    return jnp.abs(x - centre).sum()


@dataclasses.dataclass
class Model:
    centre: float

    def loss(self, x):
        return distance(x, self.centre)


def an_attribute():
    model = Model(1)
    return model.loss, (), lambda: setattr(model, "centre", 5)


def a_dataclass_in_args():
    model = Model(1.0)
    return lambda x, model: model.loss(x), (model,), lambda: setattr(model, "centre", 5.0)


def a_dict():
    held = {"centre": 1.0}
    return lambda x: distance(x, held["centre"]), (), lambda: held.update(centre=5.0)


def an_array():
    centre = np.ones(3)
    return lambda x: distance(x, centre), (), lambda: centre.fill(5)


def an_array_in_args_that_jax_has_copied():
    centre = np.ones(3)
    holder = jax.make_jaxpr(lambda x: x - centre)(START)
    return distance, (centre,), lambda: (holder, centre.fill(5))


def an_array_in_an_inner_jit():
    centre = np.ones(3)
    return lambda x: jax.jit(lambda x: distance(x, centre))(x), (), lambda: centre.fill(5)


def a_reference():
    centre = jax.new_ref(jnp.ones(3))
    return (
        lambda x: distance(x, centre[...]),
        (),
        lambda: jax.ref.set(centre, ..., jnp.full(3, 5.0)),
    )


def a_helper():
    module = types.SimpleNamespace(helper=lambda x: x - 1)
    fun = lambda x: jnp.abs(module.helper(x)).sum()
    return fun, (), lambda: setattr(module, "helper", lambda x: x - 5)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "changing",
    [
        an_attribute,
        a_dataclass_in_args,
        a_dict,
        an_array,
        an_array_in_args_that_jax_has_copied,
        an_array_in_an_inner_jit,
        a_reference,
        a_helper,
    ],
)
def test_a_change_between_calls_is_seen_and_compiles_nothing(changing, x64):
    with jax.enable_x64(x64):
        fun, args, change = changing()
        np.testing.assert_allclose(dgjax.minimize(fun, START, args, **QUICK).x, 1, atol=1e-2)
        change()
        with no_compilation():
            np.testing.assert_allclose(dgjax.minimize(fun, START, args, **QUICK).x, 5, atol=1e-2)


def test_batches_and_constraints_see_a_change_too():
    model = Model(1.0)
    for model.centre in (1.0, 5.0):
        result = dgjax.minimize_batch(
            lambda x: model.loss(x + 1),
            np.zeros((2, 1)),
            constraints=lambda x: model.centre - x,
            **QUICK,
        )
        np.testing.assert_allclose(result.x, model.centre, atol=1e-2)


def test_the_optimizer_sees_a_buffer_that_is_refilled():
    with jax.enable_x64(False):
        opt, x, buffer = dgjax.optimizer("subspace", chunk_size=8), jnp.zeros(3), np.ones(3)
        state = opt.update(None, opt.init(x), x, value_fn=distance, centre=buffer)[1]
        state = opt.update(None, state, x, value_fn=distance, centre=buffer)[1]
        buffer.fill(5)
        with no_compilation():
            state = opt.update(None, state, x, value_fn=distance, centre=buffer)[1]
        assert state.value == 15


def test_new_data_compiles_nothing():
    def solve(k):
        A, b = chebyshev_data(k)
        fun = lambda x, b, count: (1.0 + k) * worst_residual(x, A, b) + count
        limits = {"bounds": (-9.0 - k, 9.0), "max_evals": 3000 + k, "tol": 1e-8 / (1 + k)}
        result = dgjax.minimize(fun, START + k / 50, (b, k), seed=k, **limits)
        assert (result.fun - k) / (1 + k) == pytest.approx(chebyshev_optimum(A, b), abs=1e-5)

    solve(0)
    with no_compilation():
        for k in range(1, 50):
            solve(k)


def test_a_function_and_its_data_are_not_kept():
    centre = jnp.ones(3)
    fun = lambda x, centre=centre: distance(x, centre)
    assert dgjax.minimize(fun, START, **QUICK).fun < 0.1
    references = weakref.ref(fun), weakref.ref(centre)
    del fun, centre
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.slow
def test_the_code_of_a_form_that_is_no_longer_kept_goes_without_a_collection(monkeypatch):
    monkeypatch.setattr(program, "_cached", functools.lru_cache(1)(program._cached.__wrapped__))
    made, call = weakref.WeakSet(), compiling.compiled.__call__
    monkeypatch.setattr(compiling.compiled, "__call__", lambda *a: made.add(a[0]) or call(*a))
    gc.disable()
    try:
        for n in (2, 3):
            assert dgjax.minimize(lambda x: ((x - 1) ** 2).sum(), np.zeros(n)).success
            assert len(made) == 1
    finally:
        gc.enable()


def identity(value):
    return value


def summed(body):
    return lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + body(x[i]), 0.0)


# Each is a family of functions of x. The first kind keeps one form for every c.
INPUTS = {
    "scalar": lambda c: lambda x: jnp.where(x > 0, x / c, c).sum(),
    "array": lambda c: lambda x: x @ np.full(3, c),
    "index": lambda c: lambda x: x.at[int(c) - 2].set(0),
    "key": lambda c: lambda x, k=jax.random.key(int(c)): x + jax.random.normal(k, (3,)),  # noqa: B008
    "custom rule": lambda c: lambda x: jax.nn.relu(x - c) + jax.nn.softplus(x),
    "array in a loop": lambda c: summed(lambda v: (v * np.full(2, c)).sum()),
    "gradient": lambda c: jax.grad(lambda x: jnp.linalg.solve(c * jnp.eye(3), x) @ x),
    "gather": lambda c: lambda x: c * jnp.take(x, jnp.argsort(x)),
    "callback": lambda c: lambda x: c * jax.pure_callback(lambda v: identity(v), x, x),
    "debugging": lambda c: lambda x: jax.debug.callback(lambda v: identity(v), x) or c * x,
}
COMPILED_IN = {
    "exponent": lambda c: lambda x: jnp.abs(x) ** c,
    "size": lambda c: lambda x: x[: int(c)].sum(),
    "branch": lambda c: lambda x: jnp.sin(x) if c > 2 else jnp.cos(x),
    "order": lambda c: lambda x: x[0] - x[1] if c > 2 else x[1] - x[0],
    "which result": lambda c: lambda x: (x + 1, x * 2)[int(c) - 2],
    "scalar in a loop": lambda c: summed(lambda v: c * v),
    "array two calls deep": lambda c: summed(jax.jit(lambda v: (v * np.full(2, c)).sum())),
    "closure of a callback": lambda c: lambda x: jax.pure_callback(lambda v: c * v, x, x),
}


@pytest.mark.parametrize("name", INPUTS | COMPILED_IN)
def test_graphs_are_equal_only_if_one_can_stand_for_the_other(name):
    family, x = (INPUTS | COMPILED_IN)[name], jnp.asarray(START)
    (first, _), (second, captured) = trace(family(2.0), x), trace(family(3.0), x)
    assert (second in {first}) == (name in INPUTS)
    np.testing.assert_allclose((first if name in INPUTS else second)(captured, x), family(3.0)(x))


def test_a_loop_body_that_is_defined_anew_has_the_same_form():
    assert trace(summed(lambda v: 2 * v), START)[0] == trace(summed(lambda v: 2 * v), START)[0]
