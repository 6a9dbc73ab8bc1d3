"""Rows that are fitted to a curve equal it everywhere, or say that they do not."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgjax._numerics import curves

HALVES = st.integers(-6, 6).map(lambda k: k / 2)


@jax.jit
def fitted_and_true(kinks, jumps, curvatures, tilt, points):
    """A line, and three hinges of which the outer two may also curve."""

    def value(r):
        below, above = jax.nn.relu(kinks[0] - r), jax.nn.relu(r - kinks[2])
        hinges = sum(jump * jax.nn.relu(r - kink) for jump, kink in zip(jumps, kinks, strict=True))
        return 7 * kinks[0] + tilt * r + hinges + curvatures @ jnp.stack([below, above]) ** 2

    switches = [lambda r, kink=kink: r - kink for kink in (kinks[1], kinks[2], kinks[0])]
    fit = curves.fit(curves.Curve(value, switches, True, jnp.zeros(1)), jnp.ones(1), 2)
    rows = jax.vmap(fit.term.costs)(points).sum(axis=1) + fit.level[0]
    return fit.valid, rows, jax.vmap(value)(points)[:, 0]


@given(
    st.lists(HALVES, min_size=3, max_size=3, unique=True),
    st.lists(st.sampled_from([0, 0, 0, 0, 0.3, 2, -1]), min_size=5, max_size=5),
    HALVES,
    st.integers(-9, 9),
)
def test_two_rows_fit_just_the_convex_curves_with_two_bends(kinks, bends, tilt, power):
    unit, bends = 10.0**power, np.array(bends, float)
    points = unit * np.r_[np.linspace(-4, 4, 33), -1e6, 1e6][:, None]
    valid, rows, true = fitted_and_true(
        unit * np.sort(kinks), bends[:3], bends[3:] / unit, tilt, points
    )
    assert valid == (bends.min() >= 0 and np.count_nonzero(bends) <= 2)
    if valid:
        np.testing.assert_allclose(rows, true, rtol=1e-9, atol=1e-9 * unit)
