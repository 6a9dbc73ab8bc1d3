"""Evaluating many points in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.lapack import one_matrix_at_a_time


def map_in_chunks(fun: Callable[[Array], Any], rows: Array, chunk_size: int) -> Any:
    """`vmap(fun)(rows)`, at most `chunk_size` at a time, with no row evaluated twice."""
    at_once = one_matrix_at_a_time(jax.vmap(fun))
    if len(rows) <= chunk_size:
        return at_once(rows)
    size = len(rows) // -(-len(rows) // chunk_size)
    whole = len(rows) // size * size
    # Not `lax.map`'s own batching, which fails on outputs of size zero.
    chunks = jax.lax.map(at_once, rows[:whole].reshape(-1, size, *rows.shape[1:]))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), chunks)
    if whole == len(rows):
        return outputs
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, at_once(rows[whole:]))
