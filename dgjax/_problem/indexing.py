"""Indices past the end of an array. NumPy raises for them, but JAX reads the nearest entry.

The loss would then be another model than the user wrote. Indices that are known before the run
are followed through the few integer operations that JAX's indexing puts before a read.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from dgjax._numerics.jaxprs import equations, interpret, is_jaxpr


def _broadcast(value: Any, shape: tuple[int, ...], broadcast_dimensions: Any, **_: object) -> Any:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(value, added), shape)


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "sub": np.subtract,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": lambda value, new_dtype, **_: value.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}


def _known(value: object, *_: object) -> np.ndarray | None:
    """Integers and flags, unless they are traced."""
    if isinstance(value, jax.core.Tracer | jax.ShapeDtypeStruct | jax.Ref):
        return None
    dtype = jax.typeof(value).dtype
    return np.asarray(value) if isinstance(dtype, np.dtype) and dtype.kind in "ib" else None


def _reads(equation: JaxprEqn, operands: list[Any]) -> Iterator[tuple[int, Any]]:
    """Each axis along which it picks single entries, with their indices."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        yield from enumerate(operands[1:])
    elif name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        axes = params["dimension_numbers"].start_index_map
        if operands[1] is not None:
            yield from zip(axes, np.moveaxis(operands[1], -1, 0), strict=True)


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    for axis, indices in _reads(equation, operands):
        if indices is None or params["slice_sizes"][axis] != 1:
            continue
        shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
        if (outside := indices[(indices < 0) | (indices >= shape[axis])]).size:
            index = outside[0] - shape[axis] * (outside[0] < 0)  # as it was written
            raise ValueError(
                f"The function reads index {index} along axis {axis} of an array of shape {shape}, "
                "which is out of bounds. Check the length of x0, and that labels count from 0."
            )
    if name == "jit":
        return interpret(params["jaxpr"], operands, _apply, _known)
    for body in filter(is_jaxpr, jax.tree.leaves(params)):
        interpret(body, [None] * len(getattr(body, "jaxpr", body).invars), _apply, _known)
    if name in _IN_NUMPY and all(operand is not None for operand in operands):
        return [_known(_IN_NUMPY[name](*operands, **params))]
    return [None] * len(equation.outvars)


def refuse_clamped(jaxpr: Jaxpr | ClosedJaxpr, arguments: Any) -> None:
    if any(e.primitive.name in ("dynamic_slice", "gather") for e in equations(jaxpr)):
        interpret(jaxpr, list(map(_known, jax.tree.leaves(arguments))), _apply, _known)
