"""The same problems in other units and from other origins, which should change nothing."""

import dataclasses
import zlib
from collections.abc import Callable, Iterable
from functools import cache

import jax
import numpy as np

from dgjax.problems import Problem

_LARGEST_FACTOR = 1e5
_SHIFT = 1000.0


@cache
def _in_units(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda x, factors, shifts, *args: fun(x / factors - shifts, *args)


def distort(problem: Problem) -> Problem:
    """Each variable gets a factor of its own, and about half get an origin 1000 units away."""
    rng, n = np.random.default_rng(zlib.crc32(problem.name.encode())), problem.x0.size
    factors = _LARGEST_FACTOR ** rng.uniform(-1, 1, n)
    shifts = _SHIFT * rng.choice([-1.0, 0.0, 0.0, 1.0], n)
    return dataclasses.replace(
        problem,
        fun=_in_units(problem.fun),
        pieces=problem.pieces and _in_units(problem.pieces),
        x0=(problem.x0 + shifts) * factors,
        args=(factors, shifts, *problem.args),
    )


def distorted(problems: Callable[[], Iterable[Problem]]) -> list[Problem]:
    return [distort(problem) for problem in problems()]
