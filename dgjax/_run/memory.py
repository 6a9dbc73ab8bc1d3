"""How much fits: the size of a chunk of evaluations, and the refusal of a state too large."""

import functools
import math
import os
from typing import Any

import jax

from dgjax._numerics.jaxprs import equations
from dgjax._phase.protocol import Setup
from dgjax._run.devices import default_device
from dgjax._types import PyTree

# The largest intermediate array of one chunk of evaluations: wide enough to fill a device.
_CHUNK_BYTES = 64 * 2**20
# A tick holds its input and output states, and temporaries of about the same size.
WORKING_COPIES = 4
# The row method works with so many arrays of the size of its Jacobian, and of its rows.
_JACOBIANS, _VECTORS = 10, 130
_SHARE_FOR_THE_ROWS = 1 / 3
_UNLIKELY_AXIS = 7919


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def bytes_per_point(fun: Any, x: jax.ShapeDtypeStruct, *shared: PyTree) -> int:
    """The largest array that `fun(x, *shared)` makes from x; work on `shared` alone is left out."""
    points = jax.ShapeDtypeStruct((_UNLIKELY_AXIS, *x.shape), x.dtype)
    jaxpr = jax.make_jaxpr(jax.vmap(fun, in_axes=(0, *[None] * len(shared))))(points, *shared)
    types = (variable.aval for equation in equations(jaxpr) for variable in equation.outvars)
    batched = [t for t in types if _UNLIKELY_AXIS in getattr(t, "shape", ())]
    largest: Any = max([points, *batched], key=size_in_bytes)
    return require_array(tuple(n for n in largest.shape if n != _UNLIKELY_AXIS), largest.dtype)


def require_array(shape: tuple[int, ...], dtype: Any) -> int:
    """The bytes of one that f makes."""
    require_bytes(
        needed := math.prod(shape) * dtype.itemsize,
        f"An array of shape {shape} in f",
        "Look for a column that is broadcast against a row, as in shapes (m, 1) and (m,).",
    )
    return needed


def default_chunk_size(point_bytes: int) -> int:
    return max(1, _CHUNK_BYTES // max(point_bytes, 1))


def available_bytes() -> float:
    return _bytes_of(default_device())


@functools.cache
def _bytes_of(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or math.inf


def row_method_bytes(rows: int, n: int, itemsize: int) -> int:
    return itemsize * (rows + n) * (_JACOBIANS * n + _VECTORS)


def rows_fit(rows: int, n: int, itemsize: int) -> bool:
    return row_method_bytes(rows, n, itemsize) <= _SHARE_FOR_THE_ROWS * available_bytes()


def require_bytes(needed: int, what: str, remedy: str) -> None:
    if needed > available_bytes():
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.0f} GiB, and there are "
            f"{available_bytes() / 2**30:,.0f} GiB. {remedy}"
        )


@functools.lru_cache(64)
def require_fit(setup: Setup) -> None:
    """The method's state, and the outputs of one tick."""
    outputs = setup.tick_size * (setup.jacobian_rows + 1) * setup.dtype.itemsize
    state = jax.eval_shape(lambda: setup.method.blank(setup))
    require_bytes(
        WORKING_COPIES * (outputs + size_in_bytes(state)),
        f"The method {setup.method.name!r} on {setup.n:,} variables",
        'Pass method="subspace", whose memory grows linearly, or fewer directions.',
    )
