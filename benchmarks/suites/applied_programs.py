"""Applied problems without a data fit: exact penalties, eigenvalues, smooth narrow valleys."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.suites.applied_forms import Form, Recipe, exact_penalty


def _rosen_suzuki(x: Array) -> tuple[Array, Array]:
    a, b, c, d = x
    constraints = [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, jnp.stack(constraints)


def _wong(x: Array) -> tuple[Array, Array]:
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    constraints = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, jnp.stack(constraints)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def _rosenbrock_in_disc(x: Array) -> tuple[Array, Array]:
    return _rosenbrock(x), jnp.stack([x @ x - 1])


def _portfolio(x: Array, covariance: Array, returns: Array) -> tuple[Array, Array]:
    excess = x.sum() - 1
    return x @ covariance @ x - returns @ x, jnp.concatenate([-x, jnp.stack([excess, -excess])])


def _linear_program(x: Array, cost: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    return cost @ x, rows @ x - limits


def penalties() -> list[Recipe]:
    """Return constrained programs as exact L1 penalties."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((12, 12))
    market = (factors @ factors.T / 12, rng.uniform(0, 1, 12))
    rows = rng.standard_normal((40, 10))
    polytope = (-rows.mean(axis=0), rows, rng.uniform(0.5, 2, 40))
    program = exact_penalty(_linear_program)
    return [
        Recipe("penalty/rosen_suzuki", exact_penalty(_rosen_suzuki), np.zeros(4), convex=True),
        Recipe("penalty/rosenbrock_in_disc", exact_penalty(_rosenbrock_in_disc), [-1.2, 1]),
        Recipe("penalty/wong", exact_penalty(_wong), [1, 2, 0, 4, 0, 1, 1]),
        Recipe("penalty/portfolio", exact_penalty(_portfolio), np.full(12, 1 / 12), market, True),
        Recipe("penalty/linear_program", program, np.zeros(10), polytope, True, True),
    ]


def _largest_eigenvalue(x: Array, base: Array, basis: Array) -> Array:
    return jnp.linalg.eigvalsh(base + jnp.tensordot(x, basis, axes=1))[-1]


def _symmetric_units(size: int, entries: list[tuple[int, int]]) -> np.ndarray:
    units = np.zeros((len(entries), size, size))
    for unit, (i, j) in zip(units, entries, strict=True):
        unit[i, j] = unit[j, i] = 1
    return units


def eigenvalues() -> list[Recipe]:
    """Return problems that minimise the largest eigenvalue of an affine symmetric matrix."""
    cycle = _symmetric_units(7, [(i, (i + 1) % 7) for i in range(7)])
    pairs = list(combinations(range(5), 2))
    disjoint = [(i, j) for i, j in combinations(range(10), 2) if not {*pairs[i]} & {*pairs[j]}]
    # Edge weights for the fastest averaging on a path. diag(W, -W) has the norm of W on top.
    signs = np.diag([1.0, -1.0])
    laplacians = [np.kron(signs, -np.outer(edge, edge)) for edge in np.diff(np.eye(8), axis=0)]
    # Parrott's theorem gives the least norm of a matrix whose corner block is free.
    block = np.random.default_rng(0).standard_normal((5, 5))
    block[2:, 2:] = 0
    dilation = np.block([[np.zeros((5, 5)), block], [block.T, np.zeros((5, 5))]])
    corner = _symmetric_units(10, [(i, 5 + j) for i in range(2, 5) for j in range(2, 5)])
    least_norm = max(np.linalg.norm(block[:2], 2), np.linalg.norm(block[:, :2], 2))
    cases = [
        ("lovasz_cycle", np.ones((7, 7)), cycle, 7 / (1 + 1 / np.cos(np.pi / 7))),
        ("path_averaging", np.kron(signs, np.eye(8) - 1 / 8), laplacians, np.cos(np.pi / 8)),
        ("norm_completion", dilation, corner, least_norm),
        ("lovasz_petersen", np.ones((10, 10)), _symmetric_units(10, disjoint), 4.0),
    ]
    form = Form(_largest_eigenvalue)
    # An uneven start, since a symmetric one would reduce the graph problems to one variable.
    return [
        Recipe(
            f"eigenvalue/{name}", form, np.cos(range(len(basis))), (base, basis), True, optimum=f
        )
        for name, base, basis, f in cases
    ]


def _ellipsoid(x: Array, axes: Array) -> Array:
    return jnp.sum((axes @ (x - 1)) ** 2)


def _powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _brown_badly_scaled(x: Array) -> Array:
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


def valleys() -> list[Recipe]:
    """Return smooth, ill-conditioned sums of squares that vanish at the solution."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12))).Q
    axes = np.logspace(0, 3, 12)[:, None] * rotation
    return [
        Recipe(
            "smooth/powell_singular", Form(_powell_singular), [3, -1, 0, 1], (), True, optimum=0
        ),
        Recipe("smooth/ellipsoid", Form(_ellipsoid), np.zeros(12), (axes,), True, optimum=0),
        Recipe("smooth/rosenbrock", Form(_rosenbrock), np.resize([-1.2, 1], 8), optimum=0),
        Recipe("smooth/brown_badly_scaled", Form(_brown_badly_scaled), [1, 1], optimum=0),
    ]
