"""How the solver is traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision(fun: Function) -> Function:
    """Trace with exact matmuls: a GPU's default of about three digits ruins difference quotients."""

    @functools.wraps(fun)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fun(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(fun: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(fun, **options)
