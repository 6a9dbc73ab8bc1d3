"""Recompute the stored optima of `dgjax.problems.large`: `python -m benchmarks.large_optima`.

HiGHS is built for sparse programs. These are dense, so an interior-point method on dense normal
equations is far quicker, and each result is checked by its primal-dual gap.
"""

import argparse
import json
from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from tqdm import tqdm

from dgjax.problems import _losses, _synthetic

GAP_TOLERANCE = 1e-10
MAX_ITERATIONS = 100
BOUNDARY_FRACTION = 0.995  # of the longest step that keeps an iterate positive

Direction = tuple[np.ndarray, np.ndarray, np.ndarray]


def certified_lowest_level(G: np.ndarray, h: np.ndarray) -> float:
    """Return the minimum over x of ``max(G @ x + h)``, by Mehrotra's predictor-corrector method.

    G must have full column rank. The result is -inf if some x has ``G @ x < 0``.
    """
    m, n = G.shape
    rows = np.column_stack([G, -np.ones(m)])
    point = np.append(np.zeros(n), h.max() + 1)  # (x, level)
    slack = -(rows @ point + h)
    weights = np.full(m, 1 / m)
    for _ in range(MAX_ITERATIONS):
        slopes = G @ point[:-1]
        if slopes.max() < 0:
            return -np.inf
        upper, lower = (slopes + h).max(), weights @ h
        # The weights bound the level from below once they sum to 1 and cancel the rows of G.
        imbalance = rows.T @ weights + np.append(np.zeros(n), 1.0)
        if max(abs(upper - lower), np.abs(imbalance).max()) < GAP_TOLERANCE:
            return float(upper)
        newton = _newton_solver(rows, slack, weights, imbalance)
        _, slack_step, weight_step = newton(np.zeros(m))
        gap = slack @ weights
        predicted_gap = (slack + _step_length(slack, slack_step) * slack_step) @ (
            weights + _step_length(weights, weight_step) * weight_step
        )
        centre = (predicted_gap / gap) ** 3 * gap / m
        step, slack_step, weight_step = newton(centre - slack_step * weight_step)
        length = _step_length(slack, slack_step)
        point, slack = point + length * step, slack + length * slack_step
        weights = weights + _step_length(weights, weight_step) * weight_step
    raise RuntimeError(f"The gap is still {upper - lower:.1e} after {MAX_ITERATIONS} iterations.")


def _newton_solver(
    rows: np.ndarray, slack: np.ndarray, weights: np.ndarray, imbalance: np.ndarray
) -> Callable[[np.ndarray], Direction]:
    """Return a function from the wanted ``slack * weights`` to the Newton step towards it."""
    ratio = weights / slack
    scaled = rows * np.sqrt(ratio)[:, None]
    factor = cho_factor(scaled.T @ scaled)

    def solve(products: np.ndarray) -> Direction:
        step, weight_step = np.zeros(rows.shape[1]), products / slack - weights
        for _ in range(2):  # the second pass refines: the last systems are ill-conditioned
            correction = cho_solve(factor, -imbalance - rows.T @ weight_step)
            step, weight_step = step + correction, weight_step + ratio * (rows @ correction)
        return step, -rows @ step, weight_step

    return solve


def _step_length(values: np.ndarray, step: np.ndarray) -> float:
    return BOUNDARY_FRACTION / max(BOUNDARY_FRACTION, np.max(-step / values))


def optimum(n: int, loss: str) -> float:
    """Return the optimum of the generated problem with this size and loss."""
    definition = _losses.named(loss)
    terms = definition.linear_terms(*_synthetic.draw(n, loss))
    return definition.at_level(certified_lowest_level(*terms))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    optima = {_synthetic.case_name(*case): optimum(*case) for case in tqdm(_synthetic.LARGE_CASES)}
    _synthetic.LARGE_OPTIMA.write_text(json.dumps(optima, indent=2) + "\n", encoding="utf-8")
