"""The one rule for a success, on certificates written by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgjax import Status
from dgjax._phase.certificate import Certificate

# A float32 fit to data of size 100.
FIT = Certificate(1.0, variation=100.0, rounding=1e-5, data=100.0, fall=0.0, tol=1e-5, eps=1.2e-7)
CASES = {
    "a gap under tol": ({}, 1e-5, True),
    "rounding allows three digits": ({"rounding": 5e-4}, 9e-4, True),
    "two will do for a well-posed fit": ({}, 5e-3, True),
    "but not where terms cancel": ({"rounding": 1e-3}, 5e-3, False),
    "or the slopes are too rough": ({"resolved": False}, 5e-3, False),
    "it allows one": ({}, 0.1, False),
    "the user asks for no more": ({"tol": 0.1}, 0.1, True),
    "no gap was found": ({}, np.inf, False),
    "nor is NaN one": ({}, np.nan, False),
    "a gap does not cover the rounding": ({"rounding": 0.1}, 1e-6, False),
    "a negative value": ({"value": -1.0}, 1e-3, True),
    "an outlier makes the gap look small": ({"value": 1e9, "rounding": 64.0}, 200.0, False),
    "a constant that does no harm": ({"value": 1e4, "rounding": 1e-3}, 1e-2, True),
    "zero by the data's rounding": ({"value": 1e-4}, 1e-3, True),
    "but the gap is as large as f varies": ({"value": 1e-4}, 50.0, False),
    "small only beside a far start": ({"value": 1e-7, "rounding": 1e-14}, 1e-6, False),
    "lost among terms that cancel": ({"value": 0.5, "rounding": 0.05}, 0.1, False),
    "zero at the origin": ({"value": 0.0, "rounding": 0.0, "data": 0.0}, 1e-3, True),
}


@pytest.mark.parametrize("name", CASES)
@given(power=st.integers(-60, 60))
def test_the_status_is_the_same_in_any_unit(name, power):
    (changes, gap, success), unit = CASES[name], 2.0**power
    held = FIT._replace(**changes)
    scaled = Certificate(*(unit * size for size in held[:5]), *held[5:])
    assert scaled.status(unit * gap) == (Status.CONVERGED if success else Status.IMPRECISE)


def test_tol_is_relative_to_the_value_unless_that_is_zero_or_mostly_a_constant():
    sizes = [FIT._replace(value=value).size for value in (1.0, 1e-4, 1e6)]
    assert sizes == [1, 100, 100]
