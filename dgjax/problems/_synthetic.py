"""Worst-case fits to Gaussian data of any size."""

import json
from collections.abc import Iterator
from itertools import cycle
from numbers import Integral
from pathlib import Path

import numpy as np

from dgjax.problems import _losses
from dgjax.problems._fits import LOSSES, assemble, from_data
from dgjax.problems._problem import Problem

MIN_ROWS = 200
ROWS_PER_VARIABLE = 4
TARGET_NOISE = 0.05
LABEL_NOISE = 0.5

SYNTHETIC_LOSSES = {
    50: ("abs", "squared", "quantile", "logistic", "fractional"),
    116: ("abs", "huber", "fractional"),
}
LARGE_CASES = tuple(zip((round(n) for n in np.linspace(50, 1000, 30)), cycle(LOSSES)))
# Written by `python -m benchmarks.large_optima`.
LARGE_OPTIMA = Path(__file__).with_name("large_optima.json")


def case_name(n: int, loss: str) -> str:
    """Return the name of a generated problem."""
    return f"gaussian{n}/{loss}"


def draw(n: int, loss: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the features, and the targets or labels, that belong to size `n`."""
    rng = np.random.default_rng(n)
    m = max(MIN_ROWS, ROWS_PER_VARIABLE * n)
    A = rng.standard_normal((m, n))
    weights = rng.standard_normal(n) / np.sqrt(n)
    b = A @ weights + TARGET_NOISE * rng.standard_normal(m)
    labels = np.sign(b + LABEL_NOISE * rng.standard_normal(m))
    return A, labels if _losses.named(loss).classifies else b


def generate(n: int, loss: str = "abs") -> Problem:
    """Return the fit with `n` variables to max(200, 4n) rows of Gaussian data, seeded by `n`.

    Its optimum takes a dense linear program, which is slow beyond a few hundred variables.
    """
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a positive integer; got {n!r}.")
    return from_data(*draw(n, loss), loss, name=case_name(n, loss))


def synthetic() -> list[Problem]:
    """Return eight generated fits, with 50 and 116 variables."""
    return [generate(n, loss) for n, losses in SYNTHETIC_LOSSES.items() for loss in losses]


def large() -> Iterator[Problem]:
    """Yield 30 generated fits with 50 to 1000 variables, one at a time, with stored optima.

    The sizes and losses are those of the paper's problems 51-80. The data is not.
    """
    optima = json.loads(LARGE_OPTIMA.read_text(encoding="utf-8"))
    for n, loss in LARGE_CASES:
        name = case_name(n, loss)
        yield assemble(name, *draw(n, loss), loss, optima[name])
