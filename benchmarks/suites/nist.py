"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, from both their starts."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.suites import outside
from benchmarks.suites.outside import OutsideProblem
from dgjax.problems._table import decode

Model = Callable[..., np.ndarray]  # of NumPy's arrays, or of JAX's


def _xp(array: Any) -> Any:
    return array.__array_namespace__()


def exp(array: np.ndarray) -> np.ndarray:
    return _xp(array).exp(array)


def _saturation(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * (1 - exp(-b[1] * x))


def _damped_ratio(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    above, below = _xp(b).split(b, [len(b) // 2 + 1])
    return _xp(b).polyval(above[::-1], x) / (1 + x * _xp(b).polyval(below[::-1], x))


def _decays(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return exp(-_xp(b).outer(x, b[1::2])) @ b[::2]


def _peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _decays(b[:2], x) + exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


def _cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    phases = 2 * np.pi * x[:, None] / _xp(b).array([12, b[3], b[6]], b.dtype)
    return b[0] + _xp(b).cos(phases) @ b[1::3] + _xp(b).sin(phases) @ b[2::3]


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped_ratio,
    "Chwirut2": _damped_ratio,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-b[3] * x) + b[2] * exp(-b[4] * x),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - _xp(b).arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    least_squares: float
    columns: tuple[np.ndarray, ...]  # the response, then the predictors


def read(name: str) -> Regression:
    path = outside.data_path(f"nist/{name}.dat")
    text = "\n".join(decode(path).splitlines())
    try:
        parameters = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))
        (least,) = re.findall(r"Residual Sum of Squares:\s*(\S+)", text)
        (count,) = re.findall(r"Number of Observations:\s*(\d+)", text)
        y, *predictors = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
        if len(y) != int(count):
            raise ValueError(f"it states {count} observations and holds {len(y)}")
    except (ValueError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is not as NIST publishes it: {error}") from None
    y = np.log(y) if name == "Nelson" else y
    return Regression(parameters.T[:2], *parameters.T[2:4], float(least), (y, *predictors))


def is_model(residuals: Any) -> bool:
    return getattr(residuals, "func", None) is _residuals


def _residuals(model: Model, b: np.ndarray, y: np.ndarray, *predictors: np.ndarray) -> np.ndarray:
    return model(b, *predictors) - y


def _fits(
    loss: Callable, optima: dict[str, float] | None, floor: float
) -> Iterator[OutsideProblem]:
    """Scores are relative to the optimum, or to `floor` times f(x0) for a near-exact fit."""
    for position, (name, model) in enumerate(MODELS.items()):
        regression, residuals = read(name), partial(_residuals, model)
        optimum = regression.least_squares if optima is None else optima[name]
        known = np.vstack([regression.starts, regression.certified])
        box = np.c_[known.min(axis=0), known.max(axis=0)]
        box += np.outer(np.abs(known).max(axis=0), [-0.5, 0.5])
        for number, x0 in enumerate(regression.starts, start=1):
            yield outside.fit(
                residuals,
                loss,
                name=f"{name}/{number}",
                x0=x0,
                args=regression.columns,
                optimum=optimum,
                unit=max(optimum, floor * loss(residuals(x0, *regression.columns))),
                convex=False,
                search_box=box,
                held_out=outside.is_held_out(position),
            )


def nist() -> list[OutsideProblem]:
    return list(_fits(outside.squares, None, 1e-12))


def nist_l1() -> list[OutsideProblem]:
    return list(_fits(outside.absolute_values, outside.best_known("nist_l1"), 1e-8))
