import numpy as np
import pytest

from benchmarks import protocol, report
from benchmarks.protocol import Case, Record


def record(solver, problem, cost, q=0.0, nfev=0, status="CONVERGED", **case):
    reached = [1, 1, cost]
    success = status == "CONVERGED"
    return Record(
        Case(solver, "s", problem, **case), 9, True, reached, q, nfev, status, success, 0, 2
    )


RUNS = [
    record("bundle", "a", 100),
    record("bundle", "b", 400),
    record("peer", "a", 200),
    record("peer", "b", None, q=1e-5, status="MAX_TIME"),
    record("peer", "a", 800, seed=1),
    record("peer", "b", 6400, seed=1),
]


def test_scores_match_a_worked_example():
    text = report.tables(RUNS)
    assert "| s | bundle | 2 | 2/2/2 | 2/2/2 | 20 | 1.00 (2) | 0 |" in text
    assert "| s | peer | 2 | 2/2/1.5 | 2/2/1, 2/2/2 | 101 | 8.00 (2) | 1 (2 s) |" in text


def test_stopping_counts_only_timely_and_earned_successes():
    runs = [
        record("bundle", "timely", 100, nfev=200, stop_at=None),
        record("bundle", "late", 100, nfev=201, stop_at=None),
        record("bundle", "false", None, q=1e-3, stop_at=None),
        record("bundle", "unsure", 100, nfev=100, status="STALLED", stop_at=None),
    ]
    assert "| s | bundle | 2/4 (50%) | 1/4 (25%) |" in report.tables(runs)
    assert "| 1.59 | 0 | 1 | 0 |" in report.tables(runs)  # the cube root of 2 * 2.01 * 1


def test_scaled_and_float32_runs_are_reported_apart():
    others = [
        record("bundle", "a", 110, f_scale=8.0),
        record("bundle", "a", 100, dtype="float32"),
        record("bundle", "b", 100, q=2e-4, dtype="float32"),  # rounding feigned the hit
    ]
    text = report.tables(RUNS + others)
    assert text.startswith(report.tables(RUNS))
    assert "| s | bundle | 8.0 | 1/1 (100%) | 1.10 (1) |" in text
    assert "| s | bundle | 1e-06 | 1/2 (50%) |" in text


def test_profiles_use_the_runs_that_every_solver_made():
    costs = {"bundle": [100, 400], "peer": [200, np.inf]}
    assert report.profile_costs(RUNS, 1e-6) == (costs, [9, 9])


def test_profiles_take_runs_without_a_target_but_none_with_a_lower_one():
    runs = [record("bundle", "a", 100, stop_at=None), record("bundle", "b", 50, stop_at=1e-2)]
    assert report.profile_costs(RUNS[2:] + runs, 1e-6) == ({"bundle": [100], "peer": [200]}, [9])


def test_the_default_method_is_called_dgjax_and_stands_out(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(report.Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    report.draw_profiles([*RUNS, record("a_peer", "a", 300)], tmp_path)
    assert len(figures) == 2
    for figure in figures:
        assert [text.get_text() for text in figure.legends[0].texts] == ["dgjax", "a_peer", "peer"]
        ours, *peers = figure.axes[-1].lines
        assert all(ours.get_linewidth() > peer.get_linewidth() for peer in peers)


def test_the_command_prints_tables_and_draws_profiles(tmp_path, capsys):
    with pytest.raises(SystemExit):
        report.main(["--results", str(tmp_path)])
    for run in RUNS:
        protocol.append(tmp_path, run)
    report.main(["--results", str(tmp_path)])
    assert report.tables(RUNS) in capsys.readouterr().out
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("*.png")] == [b"PNG"] * 2
