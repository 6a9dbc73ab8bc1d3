"""JAX's debugging flags, which are meant for the user's code and not for the solver's.

The solver computes with NaN and infinity on purpose, and would take minutes without `jit`.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class DebugFlags(NamedTuple):
    """The defaults are what the solver's own code runs under."""

    disable_jit: bool = False
    debug_nans: bool = False
    debug_infs: bool = False
    numpy_rank_promotion: str = "allow"
    numpy_dtype_promotion: str = "standard"

    @staticmethod
    def current() -> "DebugFlags":
        return DebugFlags(*(getattr(jax.config, f"jax_{name}") for name in DebugFlags._fields))

    @property
    def active(self) -> bool:
        """Whether some flag acts when code runs, and not only when it is traced."""
        return self.disable_jit or self.debug_nans or self.debug_infs

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, wanted, now in zip(self._fields, self, self.current(), strict=True):
                if wanted != now:  # setting a flag costs time, even to the value it has
                    stack.enter_context(getattr(jax, name)(wanted))
            yield

    def evaluate(
        self, compiled: Callable[[], Any], fun: Callable[[Any], Any], points: Iterable[Any]
    ) -> Any:
        """The outputs at `points`, which `compiled()` also gives.

        `fun` itself is called without `jit`, and after a NaN, so that the error shows its line.
        """
        if not self.disable_jit:
            with self.applied(), contextlib.suppress(FloatingPointError):
                return compiled()
        rows = []
        for point in points:
            with self.applied():
                rows.append(fun(point))
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)


def without_flags() -> contextlib.AbstractContextManager[None]:
    return DebugFlags().applied()
