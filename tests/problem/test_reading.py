"""A function's terms, as they are read from its trace, add up to that function."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks import spellings
from dgjax._problem.outer import TracedOuter
from dgjax._problem.outputs import Outline, Outputs
from dgjax._problem.reading import loss
from dgjax._problem.reading.terms import Terms
from dgjax._problem.tracing import trace

SIZE = 12
WEIGHTS = np.arange(SIZE) % 3 / 2
GAPS = np.where(WEIGHTS > 0, WEIGHTS, np.nan)
ROWS = {
    "weighted": lambda r: WEIGHTS @ abs(r),
    "masked": lambda r: jnp.where(WEIGHTS > 0, abs(r - GAPS) / GAPS, 0).sum(),
    "largest with gaps": lambda r: jnp.nanmax(abs(r - GAPS)),
    "least with a mask": lambda r: -jnp.min(r, where=WEIGHTS > 0, initial=jnp.inf),
    "a quantile for each": lambda r: jnp.maximum(WEIGHTS * r, (WEIGHTS - 1) * r).sum(),
    "pinball by dot": lambda r: r @ (0.9 - (r < 0)),
    "pinball by two hinges": lambda r: (0.9 * jax.nn.relu(r) + 0.1 * jax.nn.relu(-r)).sum(),
    "squared hinge": lambda r: (jnp.minimum(r - 2, 0) ** 2).sum(),
    "a width for each": lambda r: optax.huber_loss(r, delta=WEIGHTS + 1).sum(),
    "expectile": lambda r: (abs(0.9 - (r < 0)) * r**2).sum(),
    "squared dead zone": lambda r: (jax.nn.relu(abs(r - 1) - WEIGHTS) ** 2).sum(),
    "a third slope": lambda r: jnp.maximum(abs(r), 3 * r - 40).sum(),
    "elastic net": lambda r: (abs(r) + r * r).sum() + 5,
    "the larger of two": lambda r: jnp.maximum(r[:6], r[6:]).sum(),
    "over a threshold": lambda r: jnp.maximum(r[1:], r[0]).mean(),
    "largest dead zone": lambda r: jax.nn.relu(abs(r) - WEIGHTS).max(),
    "scaled maxima": lambda r: jnp.maximum(2 * abs(r[:5]).max() + 1, -r.min()) + abs(r[0]),
    "joined": lambda r: jnp.concatenate([WEIGHTS * abs(r), r[:2] - 1]).max(),
    "range": lambda r: jnp.ptp(r),
    "worst returns": lambda r: -jnp.sort(r)[:3].mean(),
    "variation": lambda r: abs(jnp.diff(r)).sum() + 2 * r.max() - r[0],
    "segments": lambda r: jax.ops.segment_sum(abs(r), np.arange(SIZE) // 4, 3) @ WEIGHTS[:3],
    "checkpointed": lambda r: jax.checkpoint(lambda r: abs(r).sum())(r),
    "logarithm": lambda r: 10 * jnp.log10(jnp.var(r) / jnp.linalg.norm(WEIGHTS)),
}
SMOOTH_REST = {
    "softplus": lambda r: jax.nn.softplus(r[:8]).sum() + abs(r[8:]).sum(),
    "norm": lambda r: jnp.linalg.norm(jnp.r_[r, 1]) + abs(r).max(),
}
# These may be the outer function of a Composite.
KINKED_REST = {
    "maxima along an axis": lambda r: r.reshape(3, 4).max(axis=1).sum(),
    "eigenvalue": lambda r: jnp.linalg.eigvalsh(r[:9].reshape(3, 3))[-1],
    "three kinks": lambda r: jnp.maximum(abs(r), 3 * abs(r) - 1e6).sum(),
}
NOT_CONVEX = {
    "negative weight": lambda r: (WEIGHTS - 0.5) @ abs(r),
    "minimum": lambda r: r.min(),
    "cap": lambda r: jnp.minimum(r, 1).sum(),
    "far cap": lambda r: jnp.minimum(abs(r), 1e9 + WEIGHTS).sum(),
    "jump": lambda r: jnp.where(r > 0, r, 5 - 2 * r).sum(),
    "negative square": lambda r: -(r @ r),
    "second largest": lambda r: jax.lax.top_k(r, 2)[0][1],
    "trimmed mean": lambda r: jnp.sort(abs(r))[:8].mean(),
}
POINTS = np.random.default_rng(0).normal(size=(30, SIZE)) * np.logspace(-2, 2, 30)[:, None]


def as_loss(fun, x):
    """The terms, and their operands in one vector; or the obstacle."""
    graph, captured = trace(lambda x: Outputs(fun(x)[None], x[:0], None), x, inline=True)
    reading = loss.read(graph, captured.scalars, 1, False)
    if isinstance(reading, loss.Obstacle):
        return reading
    terms = Terms(reading, True)
    return terms.loss(reading.reader(captured, [x])), terms.outputs(captured, [x]).inner


def as_outer(fun, x):
    outer = TracedOuter.of(fun, Outline.of(x), x.dtype, True)
    return outer.loss(x), outer.operands(x, x)


def assert_describes(read, fun, points):
    def both(x):
        found, operands = read(fun, x)
        terms = found.kinked + found.smooth
        parts = jnp.split(operands, np.cumsum([term.size for term in terms])[:-1])
        total = sum(term.costs(part).sum() for term, part in zip(terms, parts, strict=True))
        return found.value(total + found.offset), fun(x), found.is_convex

    described, true, convex = jax.jit(jax.vmap(both))(points)
    np.testing.assert_allclose(described, true, rtol=1e-11, atol=1e-12)
    assert np.all(convex)


@pytest.mark.parametrize("name", ROWS | SMOOTH_REST)
def test_the_terms_of_a_loss_are_that_loss(name):
    assert_describes(as_loss, (ROWS | SMOOTH_REST)[name], POINTS)


@pytest.mark.parametrize("name", ["range", "over a threshold", "logarithm", "norm", *KINKED_REST])
def test_the_terms_of_an_outer_function_are_that_function(name):
    assert_describes(as_outer, (ROWS | SMOOTH_REST | KINKED_REST)[name], POINTS)


@pytest.mark.parametrize("name", spellings.SPELLINGS)
def test_every_spelling_is_read(name):
    (A, y), x = spellings.data(), POINTS[:20, :6] / spellings.UNITS
    for fun in spellings.SPELLINGS[name]:
        assert_describes(as_loss, lambda x, fun=fun: fun(x, A, y), x)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_term_that_is_not_convex_is_noticed(name):
    assert not jax.jit(lambda x: as_loss(NOT_CONVEX[name], x)[0].is_convex)(POINTS[0])


@pytest.mark.parametrize("name", KINKED_REST)
def test_a_kink_that_is_no_row_stands_in_the_way(name):
    assert isinstance(as_loss(KINKED_REST[name], POINTS[0]), loss.Obstacle)


@pytest.mark.slow
def test_a_huber_loss_of_a_known_width_takes_one_row_for_each_entry():
    found, _ = as_loss(lambda r: optax.huber_loss(r, delta=0.7).sum(), POINTS[0])
    assert [(term.size, term.copies) for term in found.kinked] == [(SIZE, 1)]
