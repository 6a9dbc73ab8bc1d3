import subprocess
import sys


def test_optax_and_scipys_solvers_are_imported_only_when_used():
    script = "import sys, dgjax; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    names = set(loaded.stdout.decode().split())
    assert "dgjax.problems" in names
    assert not names & {"optax", "scipy.optimize", "scipy.stats", "tqdm", "matplotlib"}
