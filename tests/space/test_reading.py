"""A function's terms, as they are read from its trace, add up to that function."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from dgjax._numerics import terms
from dgjax._space.reading.form import read
from dgjax._space.tracing import trace

SIZE = 12
WEIGHTS = np.arange(SIZE) % 3 / 2
ROWS = {
    "absolute": lambda r: abs(r).mean(),
    "weighted": lambda r: WEIGHTS @ abs(r),
    "masked": lambda r: jnp.where(WEIGHTS > 0, abs(r), 0).sum(),
    "pinball by maximum": lambda r: jnp.maximum(0.9 * r, -0.1 * r).sum(),
    "pinball by where": lambda r: jnp.where(r > 0, 0.9 * r, -0.1 * r).sum(),
    "pinball by indicator": lambda r: (r * (0.9 - (r < 0))).sum(),
    "hinge": lambda r: jax.nn.relu(1 - r).mean(),
    "squared hinge": lambda r: (jnp.maximum(r - 2, 0) ** 2).sum(),
    "huber": lambda r: optax.huber_loss(r, delta=0.7).sum(),
    "dot": lambda r: r @ r,
    "lasso": lambda r: ((r[:8] - 1) ** 2).sum() / 2 + 0.1 * jnp.linalg.norm(r[8:], 1),
    "largest": lambda r: abs(r).max(),
    "range": lambda r: r.max() - r.min(),
    "top": lambda r: jax.lax.top_k(r, 3)[0].mean(),
    "variation": lambda r: abs(jnp.diff(r)).sum() + 2 * r.max() - r[0],
}
WITH_A_REST = {
    "norm": lambda r: jnp.linalg.norm(r),
    "softplus": lambda r: jax.nn.softplus(r[:8]).sum() + abs(r[8:]).sum(),
    "maxima along an axis": lambda r: r.reshape(3, 4).max(axis=1).sum(),
    "eigenvalue": lambda r: jnp.linalg.eigvalsh(r[:9].reshape(3, 3))[-1],
}
CONCAVE = {
    "negative weight": lambda r: (WEIGHTS - 0.5) @ abs(r),
    "minimum": lambda r: r.min(),
    "cap": lambda r: jnp.minimum(r, 1).sum(),
    "negative square": lambda r: -(r @ r),
}


def reading(fun, points):
    """Its value at the points, whether it has a rest, and whether it is convex."""
    graph, captured = trace(fun, jax.ShapeDtypeStruct((SIZE,), float), inline=True)

    def value(vector):
        form = read(graph, captured, vector)
        rest = 0 if form.rest is None else form.rest(vector)
        total = terms.costs(form.terms, form.operands(vector)).sum() + rest
        return total, form.rest is not None, form.convex

    return jax.jit(jax.vmap(value))(points)


@pytest.mark.parametrize("name", ROWS | WITH_A_REST)
def test_the_terms_are_the_function_but_for_a_constant(name):
    fun = (ROWS | WITH_A_REST)[name]
    points = np.random.default_rng(0).normal(size=(30, SIZE)) * np.logspace(-2, 2, 30)[:, None]
    values, has_rest, convex = reading(fun, points)
    offsets = jax.jit(jax.vmap(fun))(points) - values
    np.testing.assert_allclose(offsets, offsets[0], atol=1e-8)
    assert np.all(convex) and np.all(has_rest == (name in WITH_A_REST))


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_term_is_noticed(name):
    assert not reading(CONCAVE[name], np.zeros((1, SIZE)))[2].any()
