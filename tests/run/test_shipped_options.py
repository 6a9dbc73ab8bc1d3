"""The other tests turn XLA's optimisations off. These runs are compiled as a user's are.

They get one core, as in a small container. XLA then prepares a program by another path, which has
faults of its own.
"""

import json
import os
import subprocess
import sys

import pytest

from tests.common import chebyshev_data, chebyshev_optimum

SCRIPT = """
import json
import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import numpy as np
import dgjax
from tests.common import START, chebyshev_data, worst_residual

jax.config.update("jax_enable_x64", True)
data = tuple(map(np.array, zip(*map(chebyshev_data, range(8)))))
results = [
    dgjax.minimize_batch(worst_residual, START, data, in_axes=(None, 0, 0)),
    dgjax.minimize(worst_residual, START, chebyshev_data(0), method="bundle"),
    jax.jit(lambda *data: dgjax.minimize(worst_residual, START, data))(*chebyshev_data(0)),
    dgjax.minimize(
        dgjax.Composite(lambda x, A, b: A @ x - b, lambda r: abs(r).max()),
        START,
        chebyshev_data(0),
        jit=False,
    ),
]
assert all(np.all(result.success) for result in results)
print(json.dumps([np.ravel(result.fun).tolist() for result in results]))
"""


@pytest.mark.slow
def test_a_batch_a_black_box_a_traced_fit_and_a_simulator_match_highs(pytestconfig):
    settings = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_COMPILATION_CACHE_DIR")
    plain = {name: value for name, value in os.environ.items() if name not in settings}
    plain["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # A GPU is shared with this process.
    command = [sys.executable, "-c", SCRIPT]
    printed = subprocess.check_output(command, cwd=pytestconfig.rootpath, env=plain)
    batch, *others = json.loads(printed)
    optima = [chebyshev_optimum(*chebyshev_data(seed)) for seed in range(8)]
    assert batch == pytest.approx(optima, rel=1e-7)
    assert [fun for (fun,) in others] == pytest.approx(optima[:1] * 3, rel=1e-7)
