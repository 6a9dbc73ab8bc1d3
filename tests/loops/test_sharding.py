import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dgjax
from dgjax._loops import compiling
from tests.common import START, chebyshev_data, chebyshev_optimum, residuals, worst_residual

FITS = [chebyshev_data(seed) for seed in range(7)]
DATA = tuple(map(np.array, zip(*FITS, strict=True)))
OPTIMA = np.array([chebyshev_optimum(*fit) for fit in FITS])


def meshes():
    return [jax.make_mesh((4,), ("a",)), jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)]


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
    texts, call = [], compiling.compiled.__call__

    def spy(self, *args):
        if not texts:
            texts.append(self._tuned.lower(*args).compile().as_text())
        return call(self, *args)

    monkeypatch.setattr(compiling.compiled, "__call__", spy)
    for mesh in meshes():
        options = {"in_axes": (None, 0, 0), "mesh": mesh, "schedule": schedule}
        results = dgjax.minimize_batch(fun, START, DATA, **options)
        assert results.success.all()
        np.testing.assert_allclose(results.fun, OPTIMA, atol=1e-6)
    assert "num_partitions=4" in texts[0]
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", texts[0])


def test_the_probes_of_one_problem(tmp_path):
    for mesh in meshes():
        A, b = jax.device_put(FITS[0], NamedSharding(mesh, PartitionSpec("a")))
        dgjax.minimize(
            worst_residual, START, (A, b), mesh=mesh, max_evals=40, checkpoint=tmp_path / "run"
        )
        result = dgjax.minimize(worst_residual, START, (A, b), mesh=mesh, resume=tmp_path / "run")
        assert result.success
        assert worst_residual(result.x, *FITS[0]) == pytest.approx(OPTIMA[0], abs=1e-6)
