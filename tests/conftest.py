import gc
import os
import sys
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# Of Python's memory. With the code that they refer to, so many take about 3 GB.
MOST_BLOCKS = 5_000_000

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("quick")


def pytest_configure(config):
    """Compilation is nearly all of the time these tests take, so it is quick and done only once.

    Settings go through the environment, to reach the workers and the processes that tests start.
    """
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="dgjax-tests-")
        config.add_cleanup(cache.cleanup)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)
        flags = ["--xla_cpu_parallel_codegen_split_count=1"]
        # These copy every nested loop many times, which is a third of a solve under `jit`.
        flags += ["--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    for name, value in [
        ("disable_most_optimizations", True),
        ("persistent_cache_min_compile_time_secs", 0.2),
    ]:
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)
    # Tracing makes millions of objects that live on, so young ones are seldom looked at.
    gc.set_threshold(100_000)


def pytest_runtest_teardown():
    """JAX keeps thousands of traces and their code, which would grow without limit."""
    if sys.getallocatedblocks() > MOST_BLOCKS:
        jax.clear_caches()
        gc.collect()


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
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed: generator(seed + shift if isinstance(seed, int) else seed),
    )
    for name, module in list(sys.modules.items()):
        if name.startswith("dgjax._frontends") and (read := getattr(module, "read_seed", None)):
            shifted = lambda *given, read=read: read(*given) ^ np.uint32(shift)
            monkeypatch.setattr(module, "read_seed", shifted)
