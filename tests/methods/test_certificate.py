from types import SimpleNamespace

import numpy as np
import pytest

from dgjax._methods import accuracy
from dgjax._methods.protocol import Verdict


def judged(value, gap, slopes, *, gain, fall, noise, play=np.inf, dtype=np.float64):
    """At a point whose variables all have size and length 1."""
    ones = np.ones(len(slopes))
    tick = SimpleNamespace(
        **{"best_x": ones, "lengths": ones, "extent": ones, "tol": 1e-8},
        **{"gain": gain, "fall": fall, "descent": fall},
        best=SimpleNamespace(value=value),
        noise=SimpleNamespace(spacing=np.finfo(dtype).eps),
    )
    return accuracy.judge_gap(tick, accuracy.Bounds(dtype(gap), play), np.array(slopes), noise)


@pytest.mark.parametrize(
    ("value", "verdict"), [(1e-3, Verdict.CERTIFIED), (1e9, Verdict.LIMITED)], ids=["zero", "large"]
)
def test_a_bad_start_and_wild_slopes_make_no_large_value_an_exact_fit(value, verdict):
    """The gap exceeds f, which moving the variables by their lengths changes by about 1e4."""
    assert judged(value, 10 * value, [1e18] * 3, gain=1e4, fall=1e15, noise=400.0) == verdict


@pytest.mark.parametrize(("noise", "verdict"), [(1e-5, Verdict.CERTIFIED), (1e-6, Verdict.LIMITED)])
def test_a_small_value_that_stands_above_the_noise_is_no_exact_fit(noise, verdict):
    assert judged(6e-5, 4e-5, [1, 1], gain=1.0, fall=1.0, noise=noise, dtype=np.float32) == verdict


@pytest.mark.parametrize(
    ("value", "fall", "slopes", "play", "verdict"),
    [
        pytest.param(2e-7, 1e-3, [1, 1], 1e-4, Verdict.CERTIFIED, id="x is determined"),
        pytest.param(2e-7, 1e-3, [1, 1], 10.0, Verdict.LIMITED, id="terms may cancel"),
        pytest.param(2e-7, 1.0, [1, 1], 10.0, Verdict.CERTIFIED, id="spare variables"),
        pytest.param(2e-7, 1.0, [1, 0], 10.0, Verdict.CERTIFIED, id="one has no influence"),
        pytest.param(2e-7, 1.0, [1e-4, 1e-4], 10.0, Verdict.LIMITED, id="an offset swamps them"),
        pytest.param(2e-6, 1.0, [1, 1], 10.0, Verdict.LIMITED, id="f has not come down"),
        pytest.param(5e-5, 1.0, [1, 1], 1e-4, Verdict.LIMITED, id="f has digits"),
    ],
)
def test_a_value_at_the_noise_of_float32(value, fall, slopes, play, verdict):
    options = {"gain": 1e-5, "fall": fall, "noise": 1e-7, "play": play, "dtype": np.float32}
    assert judged(value, 3e-5, slopes, **options) == verdict


def test_a_gap_that_vanishes_beside_the_fall_needs_no_other_ground():
    """As in NIST's Lanczos1, whose least sum of squares is 1e-25, far above its rounding."""
    verdict = judged(1e-24, 1e-24, [1e-13] * 6, gain=1e-25, fall=100.0, noise=1e-27)
    assert verdict == Verdict.CERTIFIED


def test_a_value_under_tol_times_the_fall_need_not_reach_the_noise():
    assert judged(2e-9, 2e-9, [1, 1], gain=1e-4, fall=100.0, noise=1e-12) == Verdict.CERTIFIED
