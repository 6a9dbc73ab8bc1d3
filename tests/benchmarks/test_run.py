from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import protocol, run
from benchmarks.protocol import Case, Task
from benchmarks.solvers import peers
from benchmarks.solvers.meter import Finished, Meter
from benchmarks.solvers.specialists import SPECIALISTS
from benchmarks.suites.outside import OutsideProblem
from dgjax.problems import Problem


def bowl(x):
    return jnp.sum((x - 1) ** 2) + 3


BOWL = Problem(name="bowl", fun=bowl, x0=np.array([3.0, -2.0]), optimum=3.0, convex=True)
TASK = Task(bowl, None, BOWL.x0, (), target=None, max_evals=40, max_time=None, seed=0)


def test_the_meter_counts_a_batch_in_order_and_stops_at_the_target():
    meter = Meter(TASK._replace(target=4.0))
    assert meter([np.nan, 0]) == np.inf
    with pytest.raises(Finished):
        meter.batch([[3, 1], [4, 1], [2, 1], [1, 1]])
    outcome = meter.outcome()
    assert (outcome.counts.tolist(), outcome.values.tolist()) == ([2, 4], [7, 4])
    assert (outcome.nfev, outcome.x.tolist(), outcome.success) == (4, [2, 1], True)


@pytest.mark.parametrize(
    "peer", [peer for peer in peers.PEERS if peer not in SPECIALISTS | peers.NEED_A_BOX]
)
def test_each_peer_solves_a_bowl_and_keeps_the_budget(peer):
    if package := {"pycma": "cma", "evosax": "evosax", "nomad": "PyNomad"}.get(peer):
        pytest.importorskip(package, reason="needs the benchmarks extra")
    record = run.run_case(Case(peer, "test", "bowl"), BOWL)
    assert record.success and 0 <= record.q <= 1e-6
    assert record.reached == sorted(record.reached) and record.reached[-1] == record.nfev
    outcome = peers.solve(peer, TASK._replace(fun=run._scaled(bowl), args=(jnp.float64(1),)))
    assert (outcome.nfev, outcome.status, outcome.success) == (40, "MAX_EVALS", False)


def test_the_time_limit_ends_a_run():
    assert peers.solve("powell", TASK._replace(max_time=1e-9)).status == "MAX_TIME"


def test_a_scaled_float32_run_is_scored_on_the_plain_objective():
    plain = run.run_case(Case("nelder_mead", "test", "bowl", stop_at=1e-2), BOWL)
    scaled = run.run_case(Case("nelder_mead", "test", "bowl", 0, "float32", 1e12, 1e-2), BOWL)
    assert scaled.reached == plain.reached
    assert scaled.q == pytest.approx(plain.q, rel=1e-4)


def test_a_command_resumes_after_a_torn_write(tmp_path, monkeypatch):
    monkeypatch.setitem(run.SETS, "scalable", lambda: [BOWL])
    command = ["--solvers", "bfgs", "--sets", "scalable", "--results", str(tmp_path)]
    run.main([*command, "--seeds", "2"])
    path = tmp_path / "bfgs.jsonl"
    first, second = path.read_text().splitlines()
    path.write_text(f"{first}\n{second[:30]}")
    run.main([*command, "--seeds", "2"])
    assert len(path.read_text().splitlines()) == 3
    assert [case.seed for case in protocol.load([tmp_path])] == [0, 1]


def test_a_run_cut_by_time_is_repeated_with_a_longer_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(run.SETS, "scalable", lambda: [BOWL])
    command = ["--solvers", "bfgs", "--sets", "scalable", "--results", str(tmp_path)]
    for limit, status in [("1e-9", "MAX_TIME"), ("60", "TARGET_REACHED")]:
        run.main([*command, "--max-time", limit])
        assert [record.status for record in protocol.load([tmp_path]).values()] == [status]


def test_a_budget_in_sweeps_is_kept_and_recorded_apart(tmp_path, monkeypatch):
    monkeypatch.setitem(run.SETS, "scalable", lambda: [BOWL])
    command = ["--solvers", "nelder_mead", "--sets", "scalable", "--results", str(tmp_path)]
    run.main([*command, "--sweeps", "4"])
    run.main(command)
    short, full = protocol.load([tmp_path]).values()
    assert (short.case.sweeps, short.nfev, short.status) == (4, 12, "MAX_EVALS")
    assert (full.case.sweeps, full.status) == (None, "TARGET_REACHED")


@pytest.mark.parametrize("arguments", ["--seeds 0", "--f-scale nan", "--sets real"])
def test_a_bad_command_is_refused(arguments, monkeypatch, capsys):
    monkeypatch.delenv("DGJAX_DATA", raising=False)
    with pytest.raises(SystemExit):
        run.main(arguments.split())
    message = capsys.readouterr().err
    assert "must be positive" in message or "Set DGJAX_DATA" in message


def test_a_dgjax_history_is_scored_within_the_budget(monkeypatch):
    def minimize(fun, x0, args, *, target, max_evals, **_):
        assert (target, max_evals) == (pytest.approx(2 * (3 + 13e-6)), 10_000)
        history = SimpleNamespace(nfev=[3, 6, 9], fun=2 * (3 + 13 * np.array([1, 1e-3, 1e-5])))
        fields = {"x": np.ones(2), "fun": 6.0, "nfev": 10_001, "status": 1, "success": True}
        return SimpleNamespace(history=history, gap=np.inf, **fields)

    monkeypatch.setattr(run.dgjax, "minimize", minimize, raising=False)
    record = run.run_case(Case("bundle", "test", "bowl", f_scale=2.0), BOWL)
    assert (record.reached, record.q) == ([6, 9, None], 0)


@pytest.mark.parametrize("solver", ["multistart", *peers.NEED_A_BOX])
def test_global_searches_leave_the_nearest_well(solver):
    wells = lambda x: float(np.sum((x**2 - 1) ** 2 + (x + 1) ** 2 / 10))
    fields = {"optimum": 0.0, "unit": 1.0, "convex": False, "held_out": False}
    box = np.full((3, 2), [-2.0, 2.0])
    problem = OutsideProblem(name="wells", fun=wells, x0=np.ones(3), search_box=box, **fields)
    record = run.run_case(Case(solver, "test", "wells", stop_at=None), problem)
    assert record.q <= 1e-6 and record.reached[-1] == record.nfev
