"""Methods by name, the choice that "auto" makes, and the phases that a run has."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from dgjax._methods.bundle.phase import Bundle
from dgjax._methods.calibration.phase import Calibrating
from dgjax._methods.clarke.phase import CG, MatCSG, Steepest
from dgjax._methods.descent.phase import Descending
from dgjax._methods.smoothing.phase import Smoothing
from dgjax._methods.subspace.phase import Subspace
from dgjax._methods.survey import Surveying
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Phase, Setup
from dgjax._phase.start import Start

# A dense state takes 64 MB at n = 1000 and a solve 3 n^2 evaluations; both grow with the square.
LARGEST_DENSE = 2000
# With gradients, its O(n^2) work in each of some 3n ticks is all that counts.
_LARGEST_DENSE_WITH_GRADIENTS = 1000
# From this size a tick of the bundle method costs more than most gradients, and is slow to learn.
_SMALLEST_WITH_DESCENT = 32

# What runs under each name once f is taken as a black box. Other phases may come first.
_BY_NAME: dict[str, Method] = {
    "bundle": Bundle(),
    "finite_max": Bundle(),
    "composite": Bundle(),
    "subspace": Subspace(),
    "limited_memory": Subspace(),
    "matcsg": MatCSG(),
    "cg": CG(),
    "steepest": Steepest(),
}


class Choice(NamedTuple):
    name: str
    method: Method


def choose(
    asked: str | Method,
    n: int,
    suited: str = "bundle",
    gradients: bool = False,
    constrained: bool = False,
) -> Choice:
    """For a name or a settings object. `suited` names the method made for the objective."""
    if asked == "auto":
        asked = "subspace" if n > LARGEST_DENSE and not gradients else suited
        if gradients and n > _LARGEST_DENSE_WITH_GRADIENTS and not constrained:
            asked = "limited_memory"
    if not isinstance(asked, str | Method):
        raise TypeError(
            f"method must be a name or a settings object such as dgjax.Bundle(), got {asked!r}."
        )
    if isinstance(asked, str) and asked not in _BY_NAME:
        raise ValueError(f"Unknown method {asked!r}. Choose from {['auto', *_BY_NAME]}.")
    name, method = (asked, _BY_NAME[asked]) if isinstance(asked, str) else (asked.name, asked)
    if name == "composite" != suited:
        raise ValueError(
            'method="composite" needs a dgjax.Composite(inner, outer) for minimize or '
            "minimize_batch, or outer= for a Solver."
        )
    if name == "limited_memory":
        if constrained or not gradients:
            raise ValueError(
                'method="limited_memory" needs jac= in minimize or minimize_batch, and takes '
                "bounds but no other constraints."
            )
    elif gradients and not method.learns_metric:
        raise ValueError(f'The method {name!r} uses values alone. Drop jac, or use "auto".')
    return Choice(name, method)


def with_phases(setup: Setup, rows: Sequence[Phase] = ()) -> Setup:
    """In the order of their roles. `rows` are those of the row method."""
    is_calibrated, outputs = setup.method.learns_metric, setup.jacobian_rows
    prepares = outputs == 1 and setup.n >= _SMALLEST_WITH_DESCENT and not setup.keeps_points
    descent = [Descending()] * (setup.gradients and (prepares or not is_calibrated))
    black_box: list[Any] = [*descent, *[Calibrating()] * is_calibrated, Surveying(), setup.method]
    smoothing = [Smoothing()] * (not setup.keeps_points)
    return dataclasses.replace(setup, phases=(Start(), *rows, *black_box, *smoothing))
