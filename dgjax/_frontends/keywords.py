"""Which of an update's keywords are for the loss: `optax.chain` hands every member all of them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from dgjax._problem.objective import Objective
from dgjax._types import PyTree


def _names(fun: Callable[..., Any], follow_wrapped: bool) -> tuple[list[str], bool]:
    """Those of the parameters after the first, and whether any other keyword is taken too."""
    try:
        parameters = inspect.signature(fun, follow_wrapped=follow_wrapped).parameters
    except (TypeError, ValueError):
        return [], True
    return list(parameters)[1:], any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def accepted_keywords(
    value_fn: Callable[..., Any], params: PyTree, extras: dict[str, Any]
) -> dict[str, Any]:
    """Those of the `extras` that the loss takes."""
    fun = Objective.of(value_fn, None, None, False).fun
    # Wrappers that are objects, such as `jax.jit`'s, report the innermost function's signature.
    written = inspect.unwrap(fun, stop=lambda f: inspect.isfunction(f) or inspect.ismethod(f))
    (outer, outer_open), (inner, inner_open) = _names(written, False), _names(written, True)
    if outer_open and inner_open:
        return extras
    names = outer + inner * outer_open
    named = {name: value for name, value in extras.items() if name in names}
    if not outer_open or len(named) == len(extras):
        return named

    # No signature shows what a decorator takes out of its **kwargs. Only a call does.
    def accepts(keywords: dict[str, Any]) -> bool:
        try:
            jax.eval_shape(lambda: fun(params, **keywords))
        except (TypeError, ValueError, KeyError):
            return False
        return True

    if accepts(extras):
        return extras
    return named | {k: v for k, v in extras.items() if k not in named and accepts(named | {k: v})}
