"""What a GPU would pay for: the kernels and loop trips of `jit(vmap(minimize))`, as they run.

They are counted in a profile of the program as compiled for JAX's default device.
"""

import argparse
import gzip
import json
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import jax

import dgjax
from benchmarks.timing import OBJECTIVES, fits, method_for, report, start

LANES, N, M = 256, 10, 200


def vmapped(name: str) -> Any:
    """A function of the stacked data, which returns each lane's ticks."""
    loss, method = OBJECTIVES[name], method_for(name)
    return jax.vmap(lambda A, b: dgjax.minimize(loss, start(N), (A, b), method=method).nit)


def compiled(fun: Any, *arguments: Any) -> Any:
    """XLA's CPU backend makes one kernel of a small loop, which would hide all of its trips."""
    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    return jax.jit(fun).lower(*arguments).compile(options)


def executions(program: Any, *arguments: Any) -> Counter[str]:
    """How often each instruction of a compiled program runs in one call."""
    jax.block_until_ready(jax.live_arrays())  # or an earlier call's work would be counted too
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(program(*arguments))
        with gzip.open(next(Path(folder).rglob("perfetto_trace.json.gz"))) as trace:
            events = json.load(trace)["traceEvents"]
    return Counter(event["args"]["hlo_op"] for event in events if "hlo_op" in event.get("args", {}))


def kernels_and_trips(program: Any, *arguments: Any) -> tuple[int, int]:
    """A loop's trips are the runs of any instruction of its body."""
    runs, text = executions(program, *arguments), program.as_text()
    control = re.findall(r"%([\w.-]+) = .* (?:while|conditional|call)\(", text)
    computations = dict(re.findall(r"^%([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    trips = sum(
        max(runs[name] for name in re.findall(r"%([\w.-]+) = ", computations[body]))
        for body in re.findall(r"body=%([\w.-]+)", text)
    )
    return runs.total() - sum(runs[name] for name in control), trips


def whole_solve(name: str) -> tuple[int, int]:
    """The kernels and loop trips of one vmapped solve of that objective."""
    data = jax.device_put(fits(LANES, N, M))
    return kernels_and_trips(compiled(vmapped(name), *data), *data)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in OBJECTIVES:
        kernels, trips = whole_solve(name)
        report(f"one solve of {LANES} {name} fits", f"{kernels:,} kernels, {trips:,} loop trips")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
