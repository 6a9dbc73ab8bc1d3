"""A loss of a flat vector, traced once, with a fingerprint of the data it reads."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from dgjax._driver import memory
from dgjax._driver.compiling import full_precision
from dgjax._numerics import random
from dgjax._numerics.probes import map_in_chunks
from dgjax._space.objective import read_scalar

# A larger array is sampled, so that a loss which indexes into a whole data set stays cheap.
_MOST_HASHED = 4096


def _words(array: Any) -> Array:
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


@dataclasses.dataclass(frozen=True)
class TracedLoss:
    value: Callable[[Array], Array]
    data: list[Any]  # every array it reads besides x, whether passed to it or closed over
    chunk_size: int

    @staticmethod
    @full_precision
    def of(fun: Callable[[Array], Any], x: Array, chunk_size: int | None) -> "TracedLoss":
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        try:
            jaxpr = jax.make_jaxpr(lambda x: read_scalar(fun(x), jnp, x.dtype)[0])(like)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace the loss: it uses NumPy or a Python branch on the parameters. "
                "Write it with jax.numpy, or use dgjax.minimize with jit=False."
            ) from error

        def value(x: Array) -> Array:
            return jaxpr_as_fun(jaxpr)(x)[0]

        chunk_size = chunk_size or memory.default_chunk_size(memory.bytes_per_point(value, like))
        return TracedLoss(value, list(jaxpr.consts), chunk_size)

    def at(self, point: Callable[[Array], Array], count: int) -> Array:
        """The values at `point(0)` to `point(count - 1)`, built a chunk at a time."""
        indices = jnp.arange(count, dtype=jnp.int32)
        return map_in_chunks(lambda index: self.value(point(index)), indices, self.chunk_size)

    def at_rows(self, points: Array) -> Array:
        return map_in_chunks(self.value, points, self.chunk_size)
