import os

import numpy as np
import pytest

from benchmarks import report, run
from benchmarks.protocol import Case, Record
from benchmarks.solvers.specialists import polished
from benchmarks.suites import curved, nist, outside, raw
from benchmarks.suites.outside import OutsideProblem

needs_data = pytest.mark.skipif("DGJAX_DATA" not in os.environ, reason="needs DGJAX_DATA")


@needs_data
@pytest.mark.parametrize("name", nist.MODELS)
def test_each_model_reproduces_its_certified_fit(name):
    _, certified, _, least, (y, *predictors) = nist.read(name)
    found = outside.squares(nist.MODELS[name](certified, *predictors) - y)
    assert found == pytest.approx(least, rel=1e-8, abs=1e-19)  # the parameters have 11 digits


@needs_data
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_truncated_file_is_refused_in_any_encoding(newline, tmp_path, monkeypatch):
    lines = outside.data_path("nist/Rat42.dat").read_text().splitlines()
    (tmp_path / "nist").mkdir()
    (tmp_path / "nist/Rat42.dat").write_text(newline.join(lines[:-2]), encoding="utf-16")
    monkeypatch.setenv("DGJAX_DATA", str(tmp_path))
    with pytest.raises(ValueError, match="states 9 observations"):
        nist.read("Rat42")


@needs_data
@pytest.mark.parametrize(("suite", "size"), [(nist.nist, 54), (nist.nist_l1, 54), (raw.raw, 44)])
def test_about_a_third_is_held_out_by_whole_data_sets(suite, size):
    problems = suite()
    held, tuned = (
        {problem.name.split("/")[0] for problem in problems if problem.held_out == side}
        for side in (True, False)
    )
    assert len(problems) == size and not held & tuned
    assert len(held) / len(held | tuned) == pytest.approx(1 / 3, abs=0.04)


def test_least_values_of_a_constant_fit_are_the_known_statistics():
    b = 1e6 + np.random.default_rng(0).normal(size=21)
    centres = {
        "largest": (b.min() + b.max()) / 2,
        "absolute": np.median(b),
        "quantile": np.sort(b)[18],
        "squared": b.mean(),
    }
    for loss, centre in centres.items():
        least = raw.least_value(loss, np.full((21, 1), 1e-9), b)
        assert least == pytest.approx(raw.LOSSES[loss](centre - b), rel=1e-7)


def test_the_epigraph_form_gives_a_known_optimum():
    """The L1 distance from (2, 2) to the unit circle."""
    terms = lambda x: np.c_[x - 2, 2 - x]
    form = curved.Form(np.array([1.0, 0.2]), terms, lambda x: np.array([x @ x - 1]))
    assert curved.epigraph_minimum(form, form.x0) == pytest.approx(4 - 2**0.5)


FIELDS = {"name": "small", "x0": np.array([3.0, -2.0, 0.0]), "convex": True, "held_out": False}
FIT = outside.fit(lambda x: np.r_[x - 1, 2], outside.squares, optimum=4.0, unit=4.0, **FIELDS)
# The point of the plane x + y + z = 3 that is nearest to zero, with z at most 0.
PLANE = OutsideProblem(
    fun=outside.squares,
    constraints=lambda x: (x[2:], np.array([x.sum() - 3])),
    optimum=4.5,
    unit=4.5,
    **FIELDS,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "problem"),
    [("bundle", FIT), ("nelder_mead", FIT), ("least_squares", FIT), ("slsqp", PLANE)],
)
def test_solvers_are_scored_at_the_point_they_return(solver, problem):
    assert run.applies(solver, problem)
    record = run.run_case(Case(solver, "test", "small", stop_at=None), problem)
    assert abs(record.q) < 1e-4 and record.held_out is False
    assert record.reached[0] <= record.reached[1] <= record.nfev
    assert (record.status == "TARGET_REACHED") == (solver != "bundle")


def test_polishing_improves_only_what_is_not_a_minimum():
    assert PLANE.score(polished(PLANE, np.array([3.0, 0, 0]))) == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(polished(PLANE, np.array([1.5, 1.5, 0])), [1.5, 1.5, 0], atol=1e-6)


def test_an_infeasible_point_has_no_score_and_no_unconstrained_peer_is_run():
    assert (PLANE.score([0, 0, 0]), PLANE.score([1, 1, 1]), PLANE.score([3, 0, 0])) == (
        np.inf,
        np.inf,
        1,
    )
    assert not run.applies("nelder_mead", PLANE) and not run.applies("slsqp", FIT)


def test_the_report_matches_a_worked_example():
    def record(problem, q, reached, held_out):
        case = Case("bundle", "s", problem, stop_at=None)
        return Record(case, 9, False, reached, q, 999, "CONVERGED", True, 0, None, held_out)

    runs = [
        record("a", 1e-7, [10, 20, 50], False),
        record("b", 1e-5, [10, 80, None], True),
        record("c", 0.5, [None] * 3, False),
        record("d", 0.5, [None] * 3, True),
    ]
    row = "| s | float64 | bundle | 2/2/1 of 4 | 1/1/0 of 2 | 4.0 | 5.0 | 2 | 0 |"
    assert row in report.tables(runs)
    assert report.misses(runs).endswith("|\n| s | float64 | bundle | c | 5.0e-01 | CONVERGED |\n")
