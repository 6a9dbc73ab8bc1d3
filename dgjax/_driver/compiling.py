"""How the solver is traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# A tick is some 200 tiny kernels, which XLA's classic CPU emitter compiles in half the time.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def full_precision(fun: Function) -> Function:
    """Trace with exact matmuls: a GPU's default of about three digits ruins difference quotients."""

    @functools.wraps(fun)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        # The solver broadcasts freely, whatever the user's own code is held to.
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return fun(*args, **kwargs)

    return cast(Function, wrapped)


class compiled:
    """`jax.jit`, with options for quick compilation wherever they are accepted."""

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        self.plain = jax.jit(fun, **options)
        self.seconds_per_tick: float | None = None  # as last measured, to size the next dispatch
        on_cpu = jax.default_backend() == "cpu"
        self._tuned = (
            jax.jit(fun, compiler_options=_CPU_OPTIONS, **options) if on_cpu else self.plain
        )

    def __call__(self, *args: Any) -> Any:
        try:
            return self._tuned(*args)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            # Inside another jit, or with an XLA that no longer has the option.
            if not any(name in str(error) for name in ("compiler_options", *_CPU_OPTIONS)):
                raise
        return self.plain(*args)
