import sys

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Compilation is nearly all of the time these tests take.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--seeds", type=int, default=1, help="repeat each test under other seeds")


def pytest_generate_tests(metafunc):
    if (seeds := metafunc.config.getoption("seeds")) > 1:
        metafunc.parametrize("_reseeded", range(1, seeds + 1), indirect=True)


@pytest.fixture(autouse=True)
def _reseeded(request, monkeypatch):
    """Another processor's rounding changes a run as another seed does: this shows the margins."""
    if not (shift := 7919 * getattr(request, "param", 0)):
        return
    generator = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: generator(seed + shift))
    for name, module in list(sys.modules.items()):
        if name.startswith("dgjax._frontends") and (read := getattr(module, "read_seed", None)):
            shifted = lambda *given, read=read: read(*given) ^ np.uint32(shift)
            monkeypatch.setattr(module, "read_seed", shifted)
