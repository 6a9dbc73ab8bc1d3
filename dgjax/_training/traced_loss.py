"""A scalar function of a flat vector, for the entry points that evaluate one batch at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dgjax._numerics import random
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.probes import Probes
from dgjax._problem.outputs import read_scalar
from dgjax._problem.pytrees import is_traced
from dgjax._problem.tracing import Captured, Graph, abstract, trace
from dgjax._run import memory
from dgjax._run.compiling import solver_code
from dgjax._run.flags import DebugFlags
from dgjax._run.program import CACHED_PROGRAMS
from dgjax._types import AnyArray

# A larger array is sampled, so that a loss which indexes into a whole data set stays cheap.
_MOST_HASHED = 4096


def _words(array: AnyArray) -> Array:
    """The bits of an array, or of a fixed sample of it, as uint32."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    flat = jnp.ravel(array)
    if flat.size > _MOST_HASHED:
        flat = flat[np.random.default_rng(0).integers(flat.size, size=_MOST_HASHED, dtype=np.int32)]
    if jnp.iscomplexobj(flat):
        flat = jnp.concatenate([flat.real, flat.imag])
    if flat.dtype.itemsize < 4:
        flat = flat.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(flat, jnp.uint32).ravel()


def fingerprint(arrays: list[Any]) -> Array:
    """A uint32 that differs, almost surely, when the arrays or the order of their entries do."""
    digest = jnp.uint32(0)
    for words in map(_words, arrays):
        hashes = random.fold(words, jnp.arange(len(words), dtype=jnp.uint32))
        digest = random.fold(digest, jnp.sum(hashes, dtype=jnp.uint32))
    return digest


@solver_code
def _values(
    graph: Graph, chunk_size: int | None, captured: Captured, point: Partial, count: int
) -> Array:
    if chunk_size is None:
        x = jax.eval_shape(point, jnp.int32(0))
        point_bytes = memory.bytes_per_point(lambda x, held: graph(held, x), x, abstract(captured))
        chunk_size = memory.default_chunk_size(point_bytes)
    indices = jnp.arange(count, dtype=jnp.int32)
    return map_in_chunks(lambda index: graph(captured, point(index)), indices, chunk_size)


@functools.lru_cache(CACHED_PROGRAMS)
def _compiled_values(graph: Graph, chunk_size: int | None) -> Callable[..., Array]:
    return jax.jit(functools.partial(_values, graph, chunk_size), static_argnums=2)


def _row(points: Array, index: Array) -> Array:
    return points[index]


@dataclasses.dataclass(frozen=True)
class TracedLoss:
    value: Callable[[Array], Array]
    graph: Graph | None  # None under `jax_disable_jit`
    captured: Captured
    chunk_size: int | None
    flags: DebugFlags

    @staticmethod
    def of(fun: Callable[[Array], Any], x: Array, chunk_size: int | None) -> "TracedLoss":
        def value(x: Array) -> Array:
            return read_scalar(fun(x), jnp, x.dtype)[0]

        flags = DebugFlags.current()
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        graph, captured = (None, Captured([], {})) if flags.disable_jit else trace(value, like)
        return TracedLoss(value, graph, captured, chunk_size, flags)

    @property
    def data(self) -> list[Any]:
        """Every array that it reads besides x, whether passed to it or closed over."""
        return self.captured.arrays

    def at(self, point: Partial, count: int) -> Array:
        """The values at `point(0)` to `point(count - 1)`, built a chunk at a time."""

        def compiled() -> Array:
            assert self.graph is not None
            if is_traced((self.captured, point)):
                return _values(self.graph, self.chunk_size, self.captured, point, count)
            return _compiled_values(self.graph, self.chunk_size)(self.captured, point, count)

        points = (point(jnp.int32(index)) for index in range(count))
        return self.flags.evaluate(compiled, self.value, points)

    def at_rows(self, points: Array) -> Array:
        return self.at(Partial(_row, points), len(points))

    def at_probes(self, probes: Probes) -> Array:
        return self.at(Partial(Probes.point, probes), probes.size)
