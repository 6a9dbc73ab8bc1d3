"""Share a batch, and then the probes of one problem, between two processes on this machine.

Every process runs the same program on the same inputs and gets the whole result. On a cluster, the
launcher starts the processes and `jax.distributed.initialize()` needs no arguments.

Run: python examples/two_processes.py
"""

import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dgjax

PROCESSES = 2


def errors(x: Array, A: Array, b: Array) -> Array:
    return jnp.abs(A @ x - b)


def fits() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(9, 50, 5)), rng.normal(size=(9, 50))


def work(address: str, process: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,  # loopback only
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    (A, b), objective, x0 = fits(), dgjax.FiniteMax(errors), np.zeros(5)
    batch = dgjax.minimize_batch(objective, x0, (A, b), in_axes=(None, 0, 0), mesh=mesh)
    single = dgjax.minimize(objective, x0, (A[0], b[0]), mesh=mesh, max_time=600)
    print(json.dumps({"devices": mesh.size, "batch": batch.fun.tolist(), "single": single.fun}))


def main() -> list[dict]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(index)] for index in range(PROCESSES)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise RuntimeError("A process failed; its error is above.")
    # The transport logs to standard output too.
    answers = [json.loads(output[output.index("{") : output.rindex("}") + 1]) for output in outputs]
    for index, answer in enumerate(answers):
        print(
            f"process {index}: batch {np.round(answer['batch'], 5)}, single {answer['single']:.5f}"
        )
    return answers


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        main()
