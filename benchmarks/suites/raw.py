"""Linear fits from zero with nothing standardised: four losses on eleven tables."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from sklearn import datasets

from benchmarks.suites import outside
from benchmarks.suites.outside import OutsideProblem
from dgjax.problems._fits import lowest_level
from dgjax.problems._real import SOURCES
from dgjax.problems._table import read_table

_LEVEL = 0.9


def residuals(x: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return A @ x - b


def pieces(x: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return abs(residuals(x, A, b))


LOSSES: dict[str, Callable[[np.ndarray], float]] = {
    "largest": lambda r: abs(r).max(),
    "absolute": lambda r: abs(r).mean(),
    "quantile": lambda r: (r.clip(min=0) - _LEVEL * r).mean(),
    "squared": lambda r: (r * r).mean(),
}


def _tables() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, load in (("wine", datasets.load_wine), ("iris", datasets.load_iris)):
        yield name, load().data[:, 1:], load().data[:, 0]
    yield "diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False)
    source = SOURCES["housing"]
    housing = read_table(outside.data_path(source.file), source.shape, {})
    yield "housing", housing[:, :-1], housing[:, -1]

    rng, elapsed = np.random.default_rng(0), np.arange(61.0)
    years, level = 1960 + elapsed, 315 + elapsed + 0.012 * elapsed**2 + rng.normal(size=61)
    yield "years", years, level
    yield "years_squared", np.c_[years, years**2], level
    seconds = 3600.0 * np.arange(200)
    yield "unix_time", 1.7e9 + seconds, 20 + 1e-5 * seconds + rng.normal(size=200)
    homes = np.c_[rng.uniform(40, 300, 300), rng.integers(1, 7, 300), rng.normal(6e4, 1.5e4, 300)]
    yield "prices", homes, homes @ [3e3, 1e4, 0.8] + 5e4 + 2e4 * rng.laplace(size=300)
    for degree, end, shift in ((5, 100, 1), (8, 1, 0.01)):
        t = np.linspace(0, end, 100)
        yield f"degree_{degree}", t[:, None] ** np.arange(1, degree + 1), np.sqrt(t + shift)
    t = np.linspace(1e-9, 5e-9, 80)
    yield "nanoseconds", t, 2e-3 + 4e5 * t + 1e-5 * rng.normal(size=80)


def least_value(loss: str, A: np.ndarray, b: np.ndarray) -> float:
    """Exact, since the programs see an orthonormal basis and a target of unit size outside it."""
    basis = np.linalg.qr(A / np.linalg.norm(A, axis=0))[0]
    rest = b - basis @ (basis.T @ b)
    if loss == "squared":
        return float(np.mean(rest**2))
    size, (m, n) = np.abs(rest).max(), basis.shape
    basis, rest = basis * m**0.5, rest / size
    if loss == "largest":
        return size * lowest_level(np.r_[basis, -basis], np.r_[-rest, rest])
    over, under = (1, 1) if loss == "absolute" else (1 - _LEVEL, _LEVEL)
    rows = sparse.hstack([basis, -sparse.eye(m), sparse.eye(m)])
    costs, bounds = np.repeat([0, over, under], [n, m, m]), [(None, None)] * n + [(0, None)] * 2 * m
    return size * linprog(costs, A_eq=rows, b_eq=rest, bounds=bounds).fun / m


def raw() -> list[OutsideProblem]:
    problems = []
    for position, (table, features, b) in enumerate(_tables()):
        A = np.c_[np.ones(len(b)), features]
        for name, loss in LOSSES.items():
            optimum = least_value(name, A, b)
            problems.append(
                outside.fit(
                    residuals,
                    loss,
                    name=f"{table}/{name}",
                    x0=np.zeros(A.shape[1]),
                    args=(A, b),
                    pieces=pieces if name == "largest" else None,
                    optimum=optimum,
                    unit=optimum,
                    convex=True,
                    held_out=outside.is_held_out(position),
                )
            )
    return problems
