from types import SimpleNamespace

import numpy as np
import pytest

from dgjax._methods import accuracy
from dgjax._methods.protocol import Verdict


@pytest.mark.parametrize(
    ("value", "verdict"), [(1e-3, Verdict.CERTIFIED), (1e9, Verdict.LIMITED)], ids=["zero", "large"]
)
def test_a_bad_start_and_wild_slopes_make_no_large_value_an_exact_fit(value, verdict):
    """The gap exceeds f, which moving the variables by their lengths changes by about 1e4."""
    ones = np.ones(3)
    tick = SimpleNamespace(
        **{"best_x": ones, "lengths": ones, "extent": ones, "tol": 1e-8, "gain": 1e4, "fall": 1e15},
        best=SimpleNamespace(value=value),
        noise=SimpleNamespace(spacing=1e-16),
    )
    assert accuracy.judge_gap(tick, np.float64(10 * value), 1e18 * ones) == verdict
