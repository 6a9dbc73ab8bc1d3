"""Stopping rules and seeds: their checks and their defaults."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from dgjax._problem.pytrees import is_traced

_DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# With a target, the user has said how far to go, and the default must not stop the run before.
_TOL_WITH_TARGET = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 1e-6}
_MOST_EVALS = np.iinfo(np.int32).max


class Limits(NamedTuple):
    """Traced, so that new ones compile nothing."""

    tol: Any
    target: Any
    max_evals: Any
    patient: Any = False  # the user gave a budget, which a rough f may spend in full


class Stopping(NamedTuple):
    """The limits as the user gave them; None means the default."""

    tol: Any = None
    target: Any = None
    max_evals: Any = None
    patient: bool = False

    @staticmethod
    def of(
        tol: ArrayLike | None,
        target: ArrayLike | None,
        max_evals: ArrayLike | None,
        max_time: float | None,
    ) -> "Stopping":
        return Stopping(tol, target, max_evals, max_evals is not None or max_time is not None)

    def check(self, shape: tuple[int, ...] = ()) -> "Stopping":
        """Each is a scalar, or has `shape`: one per problem of a batch."""
        _require(
            "tol", self.tol, shape, "non-negative and finite", lambda v: (v >= 0) & (v < np.inf)
        )
        _require("target", self.target, shape, "a number", lambda v: ~np.isnan(v))
        _require("max_evals", self.max_evals, shape, "at least 1", lambda v: v >= 1)
        return self

    def limits(self, n: int, tick_size: int, dtype: DTypeLike) -> Limits:
        # The bundle method needs some 3n ticks, the paper's methods thousands even for small n.
        default_evals = tick_size * (4000 + 10 * min(n, 2000))
        xp: Any = jnp if is_traced(self) else np
        max_evals = default_evals if self.max_evals is None else self.max_evals
        with np.errstate(over="ignore"):
            target = xp.asarray(-np.inf if self.target is None else self.target, dtype)
        if xp is np and self.target is not None:
            # Rounding the target up would let a value above it count as reaching it.
            above = target > np.asarray(self.target, float)
            target = np.where(above, np.nextafter(target, np.asarray(-np.inf, dtype)), target)
        if not is_traced(max_evals):
            max_evals = np.minimum(np.asarray(max_evals, float), _MOST_EVALS).astype(np.int32)
        defaults = _DEFAULT_TOL if self.target is None else _TOL_WITH_TARGET
        return Limits(
            xp.asarray(defaults[np.dtype(dtype)] if self.tol is None else self.tol, dtype),
            target,
            xp.asarray(max_evals).astype(np.int32),
            np.asarray(self.patient),
        )


def _require(name: str, value: object, shape: tuple[int, ...], rule: str, holds: Any) -> None:
    if value is None or is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or None, got {value!r:.80}.")
    if array.shape not in ((), shape):
        wanted = f"a scalar or have shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    if not np.all(holds(array)):
        raise ValueError(f"{name} must be {rule}, got {value!r:.80}.")


def read_max_time(max_time: float | None) -> float:
    _require("max_time", max_time, (), "non-negative, in seconds", lambda v: v >= 0)
    return math.inf if max_time is None else float(max_time)


def read_seed(seed: Any, shape: tuple[int, ...] = ()) -> Any:
    """An integer or a JAX key as a uint32."""
    if isinstance(seed, numbers.Integral):
        return np.uint32(int(seed) % 2**32)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jnp.bitwise_xor.reduce(jax.random.key_data(seed), axis=-1)
    seed = seed if is_traced(seed) else np.asarray(seed)
    if seed.dtype.kind not in "iu" or seed.shape not in ((), shape):
        raise TypeError(f"seed must be an integer or a key from jax.random.key, got {seed!r:.80}.")
    return seed.astype(np.uint32)


def require_count(name: str, value: object, least: int = 1) -> None:
    """Validate an integer setting."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value.__index__() < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
