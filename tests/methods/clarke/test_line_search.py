import jax
import numpy as np
import pytest

from dgjax._methods.clarke import line_search
from dgjax._methods.clarke.line_search import Exit
from dgjax._methods.clarke.scales import Scales

EXACT = Scales(length=1.0, slope=1.0, noise=0.0, resolution=0.0)
RADIUS, FIRST_STEP = 0.1, np.sqrt(0.01 * 0.1)
advance = jax.jit(line_search.advance)


def begin(slope=-1.0, last_step=0.0):
    return jax.jit(line_search.begin)(np.ones(1), slope, RADIUS, last_step, 1.0)


def run(f, derivative, search=None, scales=EXACT):
    """Search along f(t), with f(0) = 0. Returns the exit and the steps of every iteration."""
    search, outcome, tried = search or begin(), Exit.SEARCHING, []
    while outcome == Exit.SEARCHING:
        steps = np.asarray(search.steps)
        tried.append(steps)
        rises = np.array([f(t) for t in steps], float)
        outcome, search = advance(search, rises, float(derivative(steps[0])), scales)
    return Exit(int(outcome)), np.array(tried)


def test_long_step_is_serious():
    outcome, tried = run(lambda t: -t if t > 0.5 else t, lambda t: 1)
    assert (outcome, len(tried)) == (Exit.SERIOUS, 1)


def test_short_step_is_serious_even_if_its_gradient_would_enrich():
    outcome, _ = run(lambda t: abs(t - 0.02) - 0.02, lambda t: 1)
    assert outcome == Exit.SERIOUS


def test_stride_grows_past_the_long_step():
    outcome, tried = run(lambda t: -t if t > 2 else t, lambda t: 1, begin(last_step=5.0))
    assert (outcome, tried[0, 2]) == (Exit.SERIOUS, 15)


@pytest.mark.parametrize(("rate", "expected"), [(1.1e-4, Exit.SERIOUS), (0.9e-4, Exit.NULL)])
def test_decrease_must_be_sufficient(rate, expected):
    assert run(lambda t: -rate * t, lambda t: -rate)[0] == expected


def test_decrease_must_exceed_the_noise():
    assert run(lambda t: -0.01, lambda t: 0, scales=EXACT._replace(noise=0.02))[0] == Exit.NULL


@pytest.mark.parametrize(("slope", "expected"), [(-0.09, Exit.NULL), (-0.11, Exit.EXHAUSTED)])
def test_enrichment_needs_a_flatter_gradient(slope, expected):
    assert run(lambda t: t, lambda t: slope)[0] == expected


def test_bisection_finds_a_narrow_rise():
    # Steps that descend are too short to be serious, and f descends again beyond the rise.
    f = lambda t: -t if t < 0.004 else 1 - t / 2
    outcome, tried = run(f, lambda t: 1 if 0.004 <= t < 0.0041 else -1)
    assert outcome == Exit.NULL
    assert (tried[:, 0] < 0.004).any()
    assert 0.004 <= tried[-1, 0] < 0.0041


def test_steps_follow_the_paper_up_to_the_cap():
    outcome, tried = run(lambda t: t, lambda t: -1)
    assert (outcome, len(tried)) == (Exit.EXHAUSTED, 50)
    np.testing.assert_allclose(tried[:, 0], FIRST_STEP * np.sqrt(0.25 * 0.75) ** np.arange(50))
    np.testing.assert_allclose(tried[:, 1], FIRST_STEP ** (np.arange(50) / 5))


def test_bracket_below_the_resolution_ends_the_search():
    outcome, tried = run(lambda t: t, lambda t: -1, scales=EXACT._replace(resolution=1e-3))
    assert outcome == Exit.EXHAUSTED
    assert tried[-1, 0] < 1e-3 < tried[-2, 0]


def test_level_model_asks_for_a_quadratic_decrease_or_an_ascent():
    search = begin(slope=-1e-13)
    assert run(lambda t: -1.1 * t**2, lambda t: 0, search)[0] == Exit.SERIOUS
    assert run(lambda t: -0.9 * t**2, lambda t: 0, search)[0] == Exit.NULL
    assert run(lambda t: t, lambda t: -1e-15, search)[0] == Exit.EXHAUSTED


def test_non_finite_values_block_the_search():
    assert run(lambda t: np.inf, lambda t: np.nan)[0] == Exit.BLOCKED


def test_gradient_at_the_centre_is_retried_in_place():
    outcome, tried = run(lambda t: t, lambda t: np.nan, line_search.at_centre(begin()))
    assert (outcome, len(tried)) == (Exit.EXHAUSTED, 50)
    assert not tried[:, 0].any()
