"""Ten losses, each written in three ways, on data whose columns keep their own units.

Every spelling is a function of `(x, A, y)`. `python -m benchmarks.spellings` solves each from zero
with no option, and compares its value with that of Clarabel, a conic solver.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dgjax
from benchmarks.timing import report

ROWS, TAIL, LEVEL, WIDTH, PENALTY = 120, 12, 0.8, 30.0, 0.05
UNITS = np.array([1.0, 1e-2, 0.5, 40.0, 3e3, 7.0])
KEPT = np.arange(ROWS) % 7 > 0


def data(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """An intercept, five columns that are far from centred, and heavy tails."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(ROWS), 2 + rng.normal(size=(ROWS, len(UNITS) - 1))]
    return A * UNITS, 50 * A @ rng.normal(size=len(UNITS)) + 40 * rng.standard_t(3, ROWS)


def labels(y: Any) -> Any:
    return jnp.where(y > jnp.median(y), 1.0, -1.0)


def _pinball_by_where(x: Any, A: Any, y: Any) -> Any:
    fitted = A @ x
    return jnp.where(y > fitted, LEVEL * (y - fitted), (1 - LEVEL) * (fitted - y)).mean()


def _huber_by_where(x: Any, A: Any, y: Any) -> Any:
    r = A @ x - y
    return jnp.where(jnp.abs(r) <= WIDTH, 0.5 * r**2, WIDTH * (jnp.abs(r) - 0.5 * WIDTH)).sum()


def _huber_by_clip(x: Any, A: Any, y: Any) -> Any:
    r = y - A @ x
    slope = jnp.clip(r, -WIDTH, WIDTH)
    return jnp.sum(slope * (r - slope / 2))


def _lasso_by_leaves(x: Any, A: Any, y: Any) -> Any:
    leaves = {"first": x[:2], "others": x[2:]}
    size = jax.tree.reduce(jnp.add, jax.tree.map(lambda leaf: jnp.abs(leaf).sum(), leaves))
    return optax.l2_loss(A @ x, y).mean() + PENALTY * size


def _lasso_by_dot(x: Any, A: Any, y: Any) -> Any:
    r = y - A @ x
    return r @ r / (2 * len(y)) + PENALTY * jnp.abs(x).sum()


def _svm_by_rows(x: Any, A: Any, y: Any) -> Any:
    one = jax.jit(lambda row, label: jnp.maximum(0, 1 - label * jnp.dot(row, x)))
    return jax.vmap(one)(A, labels(y)).mean() + PENALTY * jnp.dot(x, x)


def _dead_zone_by_clip(x: Any, A: Any, y: Any) -> Any:
    r = A @ x - y
    return jnp.abs(r - jnp.clip(r, -WIDTH, WIDTH)).mean()


def _with_penalty(fit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, A, y: fit(A @ x, labels(y)).mean() + PENALTY * jnp.abs(x).sum()


SPELLINGS: dict[str, list[Callable[..., Any]]] = {
    "absolute, with gaps": [
        lambda x, A, y: jnp.mean(jnp.abs(A @ x - y), where=KEPT),
        lambda x, A, y: jnp.nanmean(jnp.abs(jnp.where(KEPT, y, jnp.nan) - A @ x)),
        lambda x, A, y: jnp.linalg.norm(KEPT * (A @ x - y), 1) / KEPT.sum(),
    ],
    "largest": [
        lambda x, A, y: jnp.max(jnp.abs(A @ x - y)),
        lambda x, A, y: jnp.linalg.norm(y - A @ x, jnp.inf),
        lambda x, A, y: jnp.maximum((A @ x - y).max(), (y - A @ x).max()),
    ],
    "quantile": [
        lambda x, A, y: jnp.maximum(LEVEL * (y - A @ x), (LEVEL - 1) * (y - A @ x)).mean(),
        _pinball_by_where,
        lambda x, A, y: jnp.mean((y - A @ x) * (LEVEL - (y - A @ x < 0))),
    ],
    "Huber": [
        lambda x, A, y: optax.huber_loss(A @ x, y, delta=WIDTH).sum(),
        _huber_by_where,
        _huber_by_clip,
    ],
    "lasso": [
        lambda x, A, y: jnp.mean((A @ x - y) ** 2) / 2 + PENALTY * jnp.linalg.norm(x, 1),
        _lasso_by_leaves,
        _lasso_by_dot,
    ],
    "support vectors": [
        lambda x, A, y: optax.hinge_loss(A @ x, labels(y)).mean() + PENALTY * jnp.sum(x**2),
        lambda x, A, y: jax.nn.relu(1 - labels(y) * (A @ x)).mean() + PENALTY * (x * x).sum(),
        _svm_by_rows,
    ],
    "worst tenth": [
        lambda x, A, y: jax.lax.top_k(jnp.abs(A @ x - y), TAIL)[0].mean(),
        lambda x, A, y: jnp.sort(jnp.abs(A @ x - y))[-TAIL:].mean(),
        lambda x, A, y: -jnp.sort(-jnp.abs(y - A @ x))[:TAIL].sum() / TAIL,
    ],
    "dead zone": [
        lambda x, A, y: jax.nn.relu(jnp.abs(A @ x - y) - WIDTH).mean(),
        lambda x, A, y: jnp.maximum(jnp.abs(A @ x - y), WIDTH).mean() - WIDTH,
        _dead_zone_by_clip,
    ],
    "root mean square": [
        lambda x, A, y: jnp.sqrt(jnp.mean(jnp.square(A @ x - y))),
        lambda x, A, y: jnp.linalg.norm(A @ x - y) / len(y) ** 0.5,
        lambda x, A, y: optax.squared_error(A @ x, y).mean() ** 0.5,
    ],
    "logistic lasso": [
        _with_penalty(lambda score, label: jnp.log1p(jnp.exp(-label * score))),
        _with_penalty(lambda score, label: jax.nn.softplus(-label * score)),
        _with_penalty(lambda score, label: optax.sigmoid_binary_cross_entropy(score, label > 0)),
    ],
}


def minimiser(name: str, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In variables of size one, which the peer needs and dgjax is not given."""
    import cvxpy as cp

    scaled = cp.Variable(len(UNITS))
    x = cp.multiply(1 / UNITS, scaled)
    r, margins = y - A @ x, cp.multiply(np.asarray(labels(y)), A @ x)
    loss = {
        "absolute, with gaps": cp.norm1(r[KEPT]),
        "largest": cp.norm_inf(r),
        "quantile": cp.sum(cp.maximum(LEVEL * r, (LEVEL - 1) * r)),
        "Huber": cp.mean(cp.huber(r / WIDTH)),
        "lasso": cp.sum_squares(r) / (2 * ROWS) + PENALTY * cp.norm1(x),
        "support vectors": cp.mean(cp.pos(1 - margins)) + PENALTY * cp.sum_squares(x),
        "worst tenth": cp.sum_largest(cp.abs(r), TAIL),
        "dead zone": cp.sum(cp.pos(cp.abs(r) - WIDTH)),
        "root mean square": cp.sum_squares(r) / ROWS,
        "logistic lasso": cp.mean(cp.logistic(-margins)) + PENALTY * cp.norm1(x),
    }[name]
    problem = cp.Problem(cp.Minimize(loss))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    args, right, quick = data(), 0, 0
    for name, spellings in SPELLINGS.items():
        least = float(spellings[0](minimiser(name, *args), *args))
        for index, loss in enumerate(spellings, 1):
            result = dgjax.minimize(loss, np.zeros(len(UNITS)), args)
            error, sweeps = result.fun / least - 1, result.nfev / (len(UNITS) + 1)
            right, quick = right + (result.success and abs(error) <= 1e-7), quick + (sweeps <= 12)
            outcome = f"{result.method}, {result.status.name}, {error:.0e}, {sweeps:.1f} sweeps"
            report(f"{name} {index}", outcome)
    report("all", f"{right} within 1e-7, {quick} within 12 sweeps")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
