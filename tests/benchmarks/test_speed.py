from pathlib import Path

import pytest

from benchmarks import speed, timing


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(Path(timing.__file__).parents[1])


def test_a_new_process_passes_on_what_it_prints(capsys):
    assert timing.in_new_process(timing.report, "a name", "a figure") is None
    assert capsys.readouterr().out == "| a name | a figure |\n"


def test_highs_is_timed_outside_the_process_that_compiled_the_solver(monkeypatch):
    _, primal = speed._loop_of_highs("primal", 3)
    monkeypatch.setattr(speed, "linprog", None)
    seconds, dual = timing.in_new_process(speed._loop_of_highs, "dual", 3)
    assert seconds > 0
    assert dual == pytest.approx(primal, rel=1e-6)


def test_a_drift_in_the_machines_speed_leaves_the_ratio_of_timings_in_turns():
    slowdown = iter([1, 1, 1, 2, 2, 2, 2, 2, 2, 1])
    (ours, _), (theirs, _) = timing.in_turns(
        lambda: (next(slowdown), None), lambda: (3 * next(slowdown), None)
    )
    assert theirs / ours == 3
