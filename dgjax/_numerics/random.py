"""Counter-based random numbers.

The solver needs directions in general position, nothing stronger. An integer hash fuses into
the arithmetic that uses it, while each use of `jax.random` adds about 0.3 s of compilation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(bits: Array) -> Array:
    """MurmurHash3's finaliser."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def fold(key: ArrayLike, data: ArrayLike) -> Array:
    """A new uint32 key for each integer in `data`."""
    return _mix(_mix(jnp.asarray(key) + _GOLDEN) + jnp.asarray(data).astype(jnp.uint32) * _GOLDEN)


def uniform(key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on (-1, 1), and never zero."""
    bits = fold(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    return ((bits >> 9).astype(dtype) + 0.5) * 2.0**-22 - 1


def signs(key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Vertices of the hypercube."""
    return jnp.sign(uniform(key, shape, dtype))
