import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dgjax
from tests.common import (
    START,
    chebyshev_data,
    chebyshev_optimum,
    mesh_of,
    residuals,
    some_devices,
    traced_rounds,
    worst_residual,
)

pytestmark = pytest.mark.slow

FITS = [chebyshev_data(seed) for seed in range(7)]
DATA = tuple(map(np.array, zip(*FITS, strict=True)))
OPTIMA = np.array([chebyshev_optimum(*fit) for fit in FITS])


def meshes():
    return [mesh_of(), mesh_of(2, axis_types=(AxisType.Auto,) * 2)]


@pytest.mark.parametrize(
    ("schedule", "fun"),
    [
        ("map", dgjax.Composite(lambda x, A, b: A @ x - b, lambda r: abs(r).max())),
        ("vmap", dgjax.FiniteMax(residuals)),
    ],
    ids=["map", "vmap"],
)
@pytest.mark.slow
def test_a_batch_of_any_size_with_no_collective(schedule, fun, monkeypatch):
    rounds = traced_rounds(monkeypatch)
    for mesh in meshes():
        options = {"in_axes": (None, 0, 0), "mesh": mesh, "schedule": schedule}
        results = dgjax.minimize_batch(fun, START, DATA, **options)
        assert results.success.all()
        np.testing.assert_allclose(results.fun, OPTIMA, atol=1e-6)
    text, count = rounds[0].lower().compile().as_text(), len(some_devices())
    assert count == 1 or f"num_partitions={count}" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", text)


@pytest.mark.parametrize(("method", "budget"), [("bundle", 40), ("auto", 6)])
def test_the_probes_of_one_problem(method, budget, tmp_path):
    for mesh in meshes():
        A, b = jax.device_put(FITS[0], NamedSharding(mesh, PartitionSpec("a")))
        solve = partial(dgjax.minimize, worst_residual, START, (A, b), method=method, mesh=mesh)
        solve(max_evals=budget, checkpoint=tmp_path / "run")
        result = solve(resume=tmp_path / "run")
        assert result.success
        assert worst_residual(result.x, *FITS[0]) == pytest.approx(OPTIMA[0], abs=1e-6)
