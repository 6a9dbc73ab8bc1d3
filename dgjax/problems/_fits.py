"""Worst-case linear fits, with the exact optimum from a linear program."""

import numpy as np
from numpy.typing import ArrayLike

from dgjax.problems import _losses
from dgjax.problems._problem import Problem

LOSSES: tuple[str, ...] = tuple(_losses.BY_NAME)

# Keeps the program bounded. A negative level means a loss with infimum 0: either the residuals
# are all negative, or the classes are separable and x can be scaled up without limit.
LEVEL_FLOOR = -1.0
# The tightest that HiGHS accepts.
FEASIBILITY_TOLERANCE = 1e-10


def from_data(A: ArrayLike, b: ArrayLike, loss: str = "abs", *, name: str | None = None) -> Problem:
    """Build the problem of minimising the largest loss over the rows of a linear model.

    Args:
        A: The (m, n) features, used as given. Add a column of ones for an intercept.
        b: The m targets; labels -1 and +1 for "hinge", "squared_hinge" and "logistic".
        loss: One of `LOSSES`.
        name: The problem's name; `loss` by default.

    Returns:
        A problem with ``args = (A, b)``, the start ``x0[j - 1] = cos(3j)`` and the exact optimum.
    """
    definition = _losses.named(loss)
    if np.iscomplexobj(A) or np.iscomplexobj(b):
        raise ValueError("A and b must be real.")
    A, b = np.array(A, dtype=np.float64), np.array(b, dtype=np.float64)
    if A.ndim != 2 or A.size == 0 or b.shape != A.shape[:1]:
        raise ValueError(
            f"A must have shape (m, n) and b shape (m,), not empty; got {A.shape} and {b.shape}."
        )
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("A and b must be finite. Drop or fill the rows with NaN or infinity.")
    if definition.classifies and not (np.abs(b) == 1).all():
        raise ValueError(f"The {loss} loss needs labels -1 and +1 in b; got {np.unique(b)[:5]}.")
    level = lowest_level(*definition.linear_terms(A, b))
    return assemble(name or loss, A, b, loss, definition.at_level(level))


def assemble(name: str, A: np.ndarray, b: np.ndarray, loss: str, optimum: float) -> Problem:
    """Build a fit whose optimum is already known."""
    definition = _losses.named(loss)
    return Problem(
        name=name,
        fun=definition.fun,
        pieces=definition.pieces,
        x0=np.cos(3.0 * np.arange(1, A.shape[1] + 1)),
        args=(A, b),
        optimum=optimum,
        convex=definition.convex,
    )


def lowest_level(G: np.ndarray, h: np.ndarray) -> float:
    """Return the minimum over x of ``max(G @ x + h)``, or -inf if it reaches `LEVEL_FLOOR`."""
    from scipy.optimize import linprog  # slow to import

    # HiGHS has absolute tolerances and drops tiny entries, so remove the data's units.
    column_sizes = np.abs(G).max(axis=0)
    G = G / np.where(column_sizes > 0, column_sizes, 1.0)
    unit = np.abs(h).max() or 1.0
    m, n = G.shape
    for method in ("highs", "highs-ipm"):  # at this tolerance the simplex method can give up
        program = linprog(
            np.append(np.zeros(n), 1.0),
            A_ub=np.column_stack([G, -np.ones(m)]),
            b_ub=-h / unit,
            bounds=[(None, None)] * n + [(LEVEL_FLOOR, None)],
            method=method,
            options={
                "presolve": False,  # nothing to find in dense data, and slower than the solve
                "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE,
                "dual_feasibility_tolerance": FEASIBILITY_TOLERANCE,
            },
        )
        if program.success:
            return -np.inf if program.fun < LEVEL_FLOOR / 2 else float(program.fun * unit)
    raise RuntimeError(f"The linear program for the optimum failed: {program.message}")
