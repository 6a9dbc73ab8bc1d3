"""Small problems of the kinds people bring. Every third is held out: never tune on those."""

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np

from benchmarks.suites import applied_fits, applied_programs
from benchmarks.suites.applied_forms import Recipe
from dgjax.problems import Problem

# Written by `python -m benchmarks.applied_optima`.
OPTIMA = Path(__file__).with_name("applied_optima.json")


def applied() -> list[Problem]:
    """Return the 24 problems that defaults may be tuned on."""
    return [problem for i, problem in enumerate(_problems(), start=1) if i % 3]


def held_out() -> list[Problem]:
    """Return the 12 problems that are only reported."""
    return _problems()[2::3]


@cache
def recipes() -> list[Recipe]:
    """Return all 36 recipes, with float64 arrays."""
    with jax.enable_x64(True):
        listed = [
            *applied_fits.minimax_fits(),
            *applied_fits.l1_fits(),
            *applied_programs.penalties(),
            *applied_programs.eigenvalues(),
            *applied_programs.valleys(),
            *applied_fits.unscaled_fits(),
            *applied_fits.far_starts(),
        ]
    return [
        recipe._replace(
            x0=np.array(recipe.x0, dtype=np.float64),
            args=tuple(np.array(arg, dtype=np.float64) for arg in recipe.args),
        )
        for recipe in listed
    ]


def _problems() -> list[Problem]:
    stored = json.loads(OPTIMA.read_text(encoding="utf-8"))
    return [
        Problem(
            name=recipe.name,
            fun=recipe.form.fun,
            pieces=recipe.form.pieces,
            x0=recipe.x0,
            args=recipe.args,
            optimum=float(stored[recipe.name] if recipe.optimum is None else recipe.optimum),
            convex=recipe.convex,
        )
        for recipe in recipes()
    ]
