import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from dgjax import plot
from dgjax._status import Step

COSTS = {"a": [10, 40, np.inf, np.nan], "b": [20, 10, 30, np.inf]}


@pytest.fixture
def ax():
    return Figure().subplots()


def result(**fields):
    history = SimpleNamespace(fun=np.array([5.0, 2.0, 1.5]), nfev=np.array([3, 6, 9]), **fields)
    return SimpleNamespace(method="bundle", history=history)


def curves(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_performance_profile_matches_a_worked_example(ax):
    assert curves(plot.performance_profile(COSTS, ax)) == {
        "a": [[1, 0.25], [4, 0.5], [8, 0.5]],
        "b": [[1, 0.5], [2, 0.75], [8, 0.75]],
    }


def test_data_profile_counts_sweeps(ax):
    assert curves(plot.data_profile(COSTS, [4, 9, 4, 1], ax)) == {
        "a": [[1, 0], [2, 0.25], [4, 0.5], [12, 0.5]],
        "b": [[1, 0.25], [4, 0.5], [6, 0.75], [12, 0.75]],
    }


def test_a_profile_with_nothing_solved_stays_at_zero(ax):
    assert curves(plot.performance_profile({"a": [np.inf]}, ax)) == {"a": [[1, 0], [2, 0]]}


@pytest.mark.parametrize("results", [result(), [result()], {"bundle": result()}])
def test_convergence_shows_the_gap_to_the_optimum(ax, results):
    assert curves(plot.convergence(results, 1.0, ax)) == {"bundle": [[3, 4], [6, 1], [9, 0.5]]}
    assert ax.get_yscale() == "log"


def test_steps_marks_each_tick_by_its_kind(ax):
    kinds = np.array([Step.SERIOUS, Step.NULL, Step.SERIOUS])
    plot.steps(result(step=kinds, radius=[4, 2, 1], stationarity=[np.inf, 1, 0]), ax)
    marks = {dots.get_label(): dots.get_offsets().tolist() for dots in ax.collections}
    assert marks == {"serious": [[3, 4], [9, 1]], "null": [[6, 2]]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence(SimpleNamespace(history=None)), "history=True"),
        (lambda: plot.convergence([]), "no results"),
        (lambda: plot.performance_profile({}), "one cost per problem"),
        (lambda: plot.performance_profile({"a": [1], "b": [1, 2]}), "one cost per problem"),
        (lambda: plot.performance_profile({"a": [0]}), "positive"),
        (lambda: plot.data_profile(COSTS, [2]), "each of the 4 problems"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"dgjax\[plot\]"):
        plot.performance_profile(COSTS)
