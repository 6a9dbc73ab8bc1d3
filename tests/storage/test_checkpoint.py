import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dgjax
from tests.common import (
    DISTINCT_METHODS,
    START,
    assert_same_run,
    chebyshev_data,
    cone,
    run,
    worst_residual,
)


@pytest.mark.parametrize("method", DISTINCT_METHODS)
@pytest.mark.slow
def test_resuming_with_a_larger_budget_is_exact(method, tmp_path):
    path, options = tmp_path / "run", {"method": method, "history": True}
    whole, record = run(cone, max_evals=400, **options)
    part, _ = run(cone, max_evals=70, checkpoint=path, **options)
    for source in (path, str(path), part):
        resumed, rest = run(cone, max_evals=400, resume=source, **options)
        assert_same_run(resumed, whole)
        # The stored best point comes first, to show that f is the same.
        np.testing.assert_array_equal(rest.queries, [part.x, *record.queries[part.nfev :]])
        np.testing.assert_array_equal(resumed.history, whole.history)


def test_compiled_runs_resume_and_a_tighter_tolerance_goes_on(tmp_path):
    def solve(**options):
        return dgjax.minimize(worst_residual, START, chebyshev_data(0), method="bundle", **options)

    solve(max_evals=70, checkpoint=tmp_path / "run")
    assert_same_run(solve(resume=tmp_path / "run"), solve())
    loose = solve(tol=1e-2)
    assert_same_run(solve(tol=1e-2, resume=loose), loose)
    assert solve(resume=loose).fun == pytest.approx(solve().fun, abs=1e-7)


def test_an_exception_arrives_unchanged_and_the_progress_is_kept(tmp_path):
    failure, calls = OSError("the simulator crashed"), []

    def fun(x):
        calls.append(x)
        if len(calls) == 60:
            raise failure
        return cone(x), {"x": x, "note": ("a", 1)}

    options = {"has_aux": True, "checkpoint": tmp_path / "run", "resume": tmp_path / "run"}
    with pytest.raises(OSError) as caught:
        run(fun, **options)
    assert caught.value is failure
    saved, _ = run(fun, max_evals=1, **options)
    assert 45 < saved.nfev < 60
    assert saved.aux["note"] == ("a", 1)
    np.testing.assert_array_equal(saved.aux["x"], saved.x)
    assert_same_run(run(fun, **options)[0], run(cone)[0])


def rewrite_format(path, version):
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format": version})
    with path.open("wb") as file:
        np.savez(file, **arrays)


def flip_bytes(path):
    data = bytearray(path.read_bytes())
    data[2000:4000] = bytes(byte ^ 255 for byte in data[2000:4000])
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-300]), {}, "truncated"),
        (lambda path: path.write_bytes(b""), {}, "truncated"),
        (lambda path: path.write_text("my thesis"), {}, "not a dgjax checkpoint"),
        (flip_bytes, {}, "damaged"),
        (lambda path: rewrite_format(path, 99), {}, "Upgrade dgjax"),
        (id, {"x0": np.zeros(4)}, "shapes of x0"),
        (id, {"x0": np.float32(START)}, "dtypes of x0"),
        (id, {"method": "matcsg"}, "method"),
        (id, {"method": dgjax.Bundle(directions=2)}, "settings"),
        (id, {"scale": 4.0}, "another scale"),
    ],
)
def test_unusable_checkpoints_are_refused_and_left_alone(damage, options, message, tmp_path):
    path = tmp_path / "run"
    run(cone, max_evals=30, checkpoint=path)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(cone, checkpoint=path, resume=path, **options)
    assert path.read_bytes() == before


def test_other_files_are_not_overwritten_and_missing_ones_not_invented(tmp_path):
    (tmp_path / "notes").write_text("my thesis")
    with pytest.raises(ValueError, match="will not overwrite"):
        run(cone, checkpoint=tmp_path / "notes")
    with pytest.raises(FileNotFoundError):
        run(cone, resume=tmp_path / "missing")


VICTIM = """
import sys
import dgjax
from tests.common import START, cone

def finish(path):
    solver = dgjax.Solver(START, checkpoint=path, resume=path, tol=1e-12)
    while not solver.done:
        solver.tell([cone(x) for x in solver.ask()])
        print(flush=True)

finish(sys.argv[1])
"""


@pytest.mark.slow
def test_sigkill_leaves_a_checkpoint_that_resumes_to_the_same_answer(tmp_path):
    """A Solver on a cheap objective spends nearly all of its time writing."""
    rng, path = np.random.default_rng(0), tmp_path / "run"
    command = [sys.executable, "-c", VICTIM, str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as victim:
        for _ in range(rng.integers(2, 12)):
            victim.stdout.readline()
        time.sleep(rng.uniform(0, 0.01))
        victim.kill()
    assert victim.returncode == -signal.SIGKILL
    assert_same_run(run(cone, resume=path, tol=1e-12)[0], run(cone, tol=1e-12)[0])


def test_a_write_that_dies_half_way_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run"
    first, _ = run(cone, max_evals=30, checkpoint=path)

    def die(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="disk full"):
        patch.setattr(np, "savez", die)
        assert run(cone, checkpoint=path, resume=path)[0].success
    assert list(tmp_path.iterdir()) == [path]
    assert_same_run(run(cone, max_evals=30, resume=path)[0], first)
