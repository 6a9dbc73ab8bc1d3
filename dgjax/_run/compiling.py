"""How the solver is traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from dgjax._run.devices import on_cpu
from dgjax._run.flags import without_flags
from dgjax._types import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])

# A tick is some 200 tiny kernels, which XLA's classic CPU emitter compiles in half the time.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_IN_TURN: dict[str, Any] = {"xla_cpu_enable_concurrency_optimized_scheduler": False}
_LEAN: dict[str, Any] = {"xla_backend_optimization_level": 1, **_IN_TURN}
_THREADING, _PAIRWISE_SUMS = "cpu-parallel-task-assigner", "tree_reduction_rewriter"
# Each time that these change a loop, they copy all the loops inside it.
_LOOP_PASSES = ["while-loop-invariant-code-motion", "simplify-while-loops"]
# Without this pass, barriers last until kernels are fused.
_LOOP_PASSES += ["cse_barrier_expander"]
# A sum of so many terms rounds little more in one pass than pairwise.
SHORT = 4096


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def solver_code(fun: Function, precision: str = "highest") -> Function:
    """Free of the user's debugging flags, and with exact matmuls in place of a GPU's 3 digits.

    Code for the CPU alone takes the "default" `precision`. Its products are exact anyway, and from
    JAX 0.12 the highest makes small ones eight times as slow.
    """

    @functools.wraps(fun)
    def wrapped(*args: PyTree, **kwargs: Any) -> Any:
        with jax.default_matmul_precision(precision), without_flags():
            return fun(*args, **kwargs)

    return cast(Function, wrapped)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA refuses options that it lacks, and each release has its own."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(np.float32(0)).compile({option: value})
    except (ValueError, jax.errors.JaxRuntimeError):
        return False
    return True


class compiled:
    """`jax.jit`, with the CPU options above wherever XLA accepts them.

    `serial` keeps elementwise kernels on one thread, for when they are too small to share out or
    the other cores are taken. Matrix products use every core regardless. `quick` takes the classic
    emitter, whose scatters are slow. Code whose vectors are all `short` needs no pairwise sums,
    kernels side by side or costlier optimisations, and compiles and runs faster without. Deeply
    `nested` loops are left as they are, and their many tiny kernels gain nothing side by side or
    from those optimisations.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        serial: bool = True,
        quick: bool = True,
        short: bool = False,
        nested: bool = False,
        **jit_options: Any,
    ) -> None:
        self._fun = fun
        self._jit = functools.partial(jax.jit, **jit_options)
        optimised = not jax.config.read("jax_disable_most_optimizations")
        self._wanted = (_QUICK if quick else {}) | (
            _LEAN if (short or (nested and serial)) and optimised else {}
        )
        self._wanted |= _IN_TURN if nested else {}
        if passes := [_THREADING] * serial + [_PAIRWISE_SUMS] * short + _LOOP_PASSES * nested:
            self._wanted["xla_disable_hlo_passes"] = ",".join(passes)
        self.plain = self._jit(solver_code(self._fun))

    @functools.cached_property
    def _tuned(self) -> Any:
        options = {name: value for name, value in self._wanted.items() if _is_known(name, value)}
        return self._jit(solver_code(self._fun, "default"), compiler_options=options)

    def __call__(self, *args: PyTree) -> Any:
        with without_flags():
            try:
                return (self._tuned if on_cpu() else self.plain)(*args)
            except ValueError as error:
                if "compiler_options" not in str(error):  # which only an outermost jit may have
                    raise
            return self.plain(*args)
