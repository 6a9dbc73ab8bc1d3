"""Plots of runs and of solver comparisons. They need matplotlib: ``pip install "dgjax[plot]"``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dgjax._status import Step
from dgjax._types import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "data_profile", "performance_profile", "steps"]

# Colours repeat after ten curves, and print in grey.
_LINE_STYLES = ("-", "--", "-.")
_STEP_MARKERS = "sox+v^D"
# A profile's axis runs this factor past the last step, to show the final level.
_PROFILE_MARGIN = 2.0


def convergence(results: PyTree, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot the best value so far against the number of evaluations.

    Args:
        results: One result of ``minimize(..., history=True)``, a list of them (labelled by
            method), or a mapping from labels to results.
        optimum: If given, plot the distance above it on a logarithmic axis.
        ax: The axes to draw on; a new figure by default.
    """
    if isinstance(results, Mapping):
        labelled = list(results.items())
    else:
        listed = list(results) if _is_collection(results) else [results]
        labelled = [(getattr(result, "method", None), result) for result in listed]
    if not labelled:
        raise ValueError("There are no results to plot.")
    histories = [(label, _history(result)) for label, result in labelled]
    ax = _axes(ax)
    for label, history in histories:
        values = np.asarray(history.fun, dtype=np.float64) - (optimum or 0.0)
        ax.step(history.nfev, values, where="post", label=str(label))
    if optimum is not None:
        ax.set_yscale("log")
    ax.set(xlabel="evaluations", ylabel="best f" if optimum is None else "best f - optimum")
    ax.legend()
    return ax


def steps(result: Any, ax: Axes | None = None) -> Axes:
    """Plot a run's radius and stationarity, and mark each tick by its kind of step.

    Args:
        result: A result of ``minimize(..., history=True)``.
        ax: The axes to draw on; a new figure by default.
    """
    history = _history(result)
    nfev, radius, kinds = map(np.asarray, (history.nfev, history.radius, history.step))
    ax = _axes(ax)
    ax.plot(nfev, history.stationarity, color="black", linewidth=1, label="stationarity")
    ax.plot(nfev, radius, color="silver", label="radius", zorder=1)
    for index, kind in enumerate(Step):
        taken = kinds == kind
        if taken.any():
            marker = _STEP_MARKERS[index % len(_STEP_MARKERS)]
            label = kind.name.lower()
            ax.scatter(nfev[taken], radius[taken], 16, f"C{index}", marker=marker, label=label)
    ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("evaluations")
    ax.legend()
    return ax


def performance_profile(costs: Mapping[str, ArrayLike], ax: Axes | None = None) -> Axes:
    """Plot the share of problems that each solver solves within a factor of the cheapest.

    Args:
        costs: For each solver, a positive cost per problem; inf or NaN where it failed.
        ax: The axes to draw on; a new figure by default.
    """
    table = _cost_table(costs)
    cheapest = table.min(axis=0)
    ratios = table / np.where(np.isfinite(cheapest), cheapest, 1.0)
    return _profile(list(costs), ratios, "cost / lowest cost of any solver", ax)


def data_profile(costs: Mapping[str, ArrayLike], sizes: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the share of problems that each solver solves within a number of sweeps.

    Args:
        costs: For each solver, the evaluations per problem; inf or NaN where it failed.
        sizes: Each problem's number of variables n. A sweep is n + 1 evaluations.
        ax: The axes to draw on; a new figure by default.
    """
    table = _cost_table(costs)
    n = np.asarray(sizes)
    if n.shape != table.shape[1:] or not (n >= 1).all():
        raise ValueError(f"sizes must hold a positive n for each of the {table.shape[1]} problems.")
    return _profile(list(costs), table / (n + 1), "sweeps (n + 1 evaluations)", ax)


def _profile(labels: list[str], table: np.ndarray, xlabel: str, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    finite = table[np.isfinite(table)]
    ends = [finite.min(initial=1.0), _PROFILE_MARGIN * finite.max(initial=1.0)]
    for index, (label, row) in enumerate(zip(labels, table, strict=True)):
        corners = np.unique(np.append(row[np.isfinite(row)], ends))
        shares = np.searchsorted(np.sort(row), corners, side="right") / row.size
        style = _LINE_STYLES[index % len(_LINE_STYLES)]
        ax.step(corners, shares, where="post", linestyle=style, label=label)
    ax.set(xscale="log", xlim=ends, ylim=(0, 1.02), xlabel=xlabel, ylabel="share solved")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _cost_table(costs: Mapping[str, ArrayLike]) -> np.ndarray:
    rows = [np.asarray(row, dtype=np.float64) for row in costs.values()]
    shapes = {row.shape for row in rows}
    if len(shapes) != 1 or rows[0].ndim != 1 or rows[0].size == 0:
        raise ValueError(f"Each solver needs one cost per problem; got shapes {sorted(shapes)}.")
    table = np.where(np.isnan(rows), np.inf, rows)
    if (table <= 0).any():
        raise ValueError("Costs must be positive. Mark a failure with inf or NaN.")
    return table


def _is_collection(results: PyTree) -> bool:
    return isinstance(results, Sequence) and not hasattr(results, "history")


def _history(result: Any) -> Any:
    history = getattr(result, "history", None)
    if history is None:
        raise ValueError("This result has no history. Pass history=True to minimize.")
    if np.ndim(history.fun) != 1:
        raise ValueError("This history holds a batch of runs. Plot one run at a time.")
    return history


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "dgjax[plot]"') from error
    return pyplot.subplots(layout="constrained")[1]
