"""Nonsmooth objectives under curved constraints.

Each objective is a sum of maxima of smooth terms, and so is each constraint with kinks. Solvers see
only the totals. The optimum is the best that SLSQP finds on the smooth epigraph form, in which
every maximum has a variable of its own.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.spatial.transform import Rotation

from benchmarks.suites.outside import FEASIBLE, OutsideProblem, is_held_out

Vector = Callable[[np.ndarray], np.ndarray]
_STARTS = 4


def _nothing(x: np.ndarray) -> np.ndarray:
    return x[:0]


class Form(NamedTuple):
    """`terms` and `kinked` return a row for each maximum. The latter's total is at most zero."""

    x0: np.ndarray
    terms: Vector
    equalities: Vector = _nothing
    inequalities: Vector = _nothing
    kinked: Vector | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    def fun(self, x: np.ndarray) -> float:
        return self.terms(x).max(axis=1).sum()

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = [] if self.kinked is None else [self.kinked(x).max(axis=1).sum()]
        return np.r_[self.inequalities(x), total], self.equalities(x)


def epigraph_minimum(form: Form, x0: np.ndarray) -> float:
    """From one start; infinite if SLSQP ends where the constraints are not met."""
    n, own = len(x0), len(form.terms(x0))
    groups = [form.terms] + [form.kinked] * (form.kinked is not None)

    def margins(z: np.ndarray) -> np.ndarray:
        x, levels = z[:n], (z[n : n + own], z[n + own :])
        above = [(level[:, None] - g(x)).ravel() for g, level in zip(groups, levels, strict=False)]
        return np.concatenate([*above, -form.inequalities(x), [-levels[1].sum()]])

    z0 = np.concatenate([x0, *(group(x0).max(axis=1) for group in groups)])
    free = np.full(len(z0) - n, np.inf)
    equalities = {"type": "eq", "fun": lambda z: form.equalities(z[:n])}
    x = minimize(
        lambda z: z[n : n + own].sum(),
        z0,
        method="SLSQP",
        bounds=form.bounds and Bounds(np.r_[form.bounds[0], -free], np.r_[form.bounds[1], free]),
        constraints=[{"type": "ineq", "fun": margins}]
        + [equalities] * (form.equalities(x0).size > 0),
        options={"ftol": 1e-13, "maxiter": 300},
    ).x[:n]
    at_most_zero, zero = form.constraints(x)
    return form.fun(x) if np.all(np.r_[at_most_zero, np.abs(zero)] < FEASIBLE / 100) else np.inf


def _absolute(values: np.ndarray) -> np.ndarray:
    return np.stack([values, -values], axis=-1)


def _regression(n: int, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Its least-squares solution has about this length."""
    rng = np.random.default_rng(n)
    A, truth = rng.normal(size=(5 * n, n)), rng.normal(size=n)
    return A, A @ truth * length / np.linalg.norm(truth) + 0.2 * rng.normal(size=5 * n)


def _fit_on_a_sphere(n: int, length: float) -> Form:
    A, b = _regression(n, length)
    terms = lambda x: _absolute(A @ x - b).reshape(1, -1)  # noqa: E731
    return Form(np.full(n, 0.1), terms, lambda x: np.array([x @ x - 1]))


def _worst_month_at_fixed_variance(assets: int) -> Form:
    rng = np.random.default_rng(assets)
    risks = np.linspace(0.02, 0.08, assets)
    returns = risks * (0.2 + rng.normal(size=(60, 1)) / 2 + rng.normal(size=(60, assets)))
    covariance = np.cov(returns.T)
    variance = 0.5 * covariance.mean()
    return Form(
        np.full(assets, 1 / assets),
        lambda w: -100 * (returns @ w)[None],
        lambda w: np.array([w.sum() - 1, w @ covariance @ w / variance - 1]),
        bounds=(np.full(assets, -0.5), np.ones(assets)),
    )


def _discs_in_a_circle(count: int, one_constraint: bool) -> Form:
    """Of radius 1, from an overlapping spiral."""
    first, second = np.triu_indices(count, 1)
    turns = np.sqrt(np.arange(count) + 0.5) * np.exp(2.4j * np.arange(count))

    def overlaps(x: np.ndarray) -> np.ndarray:
        centres = x.reshape(-1, 2)
        return 2 - np.linalg.norm(centres[first] - centres[second], axis=1)

    def reaches(x: np.ndarray) -> np.ndarray:
        return 1 + np.linalg.norm(x.reshape(-1, 2), axis=1)[None]

    form = Form(np.c_[turns.real, turns.imag].ravel(), reaches)
    if one_constraint:
        return form._replace(kinked=lambda x: overlaps(x)[None])
    return form._replace(inequalities=overlaps)


def _rotation(points: int, as_matrix: bool) -> Form:
    """An L1 fit to points of which a fifth are outliers."""
    rng = np.random.default_rng(points)
    before = rng.normal(size=(points, 3))
    after = Rotation.from_rotvec([0.9, -0.6, 0.5]).apply(before) + 0.05 * rng.normal(
        size=before.shape
    )
    after[::5] += rng.normal(size=after[::5].shape)

    def by_quaternion(q: np.ndarray) -> np.ndarray:
        return before + 2 * np.cross(q[1:], np.cross(q[1:], before) + q[0] * before)

    if as_matrix:
        return Form(
            0.9 * np.eye(3).ravel(),
            lambda x: _absolute((before @ x.reshape(3, 3) - after).ravel()),
            lambda x: (x.reshape(3, 3) @ x.reshape(3, 3).T - np.eye(3))[np.triu_indices(3)],
        )
    return Form(
        np.array([0.9, 0, 0, 0]),
        lambda q: _absolute((by_quaternion(q) - after).ravel()),
        lambda q: np.array([q @ q - 1]),
    )


def _fit_in_an_elastic_net(n: int) -> Form:
    """An L1 fit with sum(|x| + x^2) at most 1."""
    A, b = _regression(n, 1.5)
    return Form(
        np.zeros(n),
        lambda x: _absolute(A @ x - b) / len(b),
        kinked=lambda x: _absolute(x) + (x**2 - 1 / n)[:, None],
    )


def _forms() -> Iterator[tuple[str, Form]]:
    for n, length in itertools.product((5, 12, 25), (0.8, 2.0)):
        yield f"sphere/{n}/{length}", _fit_on_a_sphere(n, length)
    for assets in (6, 12, 20):
        yield f"worst_month/{assets}", _worst_month_at_fixed_variance(assets)
    for count, one in itertools.product((3, 5, 7), (False, True)):
        yield f"discs/{count}/{'least_gap' if one else 'pairs'}", _discs_in_a_circle(count, one)
    for points, as_matrix in itertools.product((8, 14, 20), (False, True)):
        yield (
            f"rotation/{points}/{'matrix' if as_matrix else 'quaternion'}",
            _rotation(points, as_matrix),
        )
    for n in (4, 8, 12):
        yield f"elastic_net/{n}", _fit_in_an_elastic_net(n)


def curved() -> Iterator[OutsideProblem]:
    for position, (name, form) in enumerate(_forms()):
        jitters = 0.1 * np.random.default_rng(0).normal(size=(_STARTS, len(form.x0)))
        optimum = min(epigraph_minimum(form, form.x0 + jitter) for jitter in jitters)
        yield OutsideProblem(
            name=name,
            fun=form.fun,
            x0=form.x0,
            optimum=optimum,
            unit=max(1, abs(optimum)),
            convex=name.startswith("elastic_net"),
            held_out=is_held_out(position),
            constraints=form.constraints,
            bounds=form.bounds,
        )
