"""The batch of points that one tick evaluates, described without building it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import divide


class Box(NamedTuple):
    """Bounds on a flat vector; infinite where there is none."""

    lower: Array
    upper: Array


def clip(x: Array, box: Box | None) -> Array:
    return x if box is None else jnp.clip(x, box.lower, box.upper)


def step_inside(base: Array, step: Array, box: Box | None) -> Array:
    """`base + step`, with each entry reversed or shortened as far as the box demands."""
    if box is None:
        return base + step
    forward, backward = clip(base + step, box), clip(base - step, box)
    keep = (forward == base + step) | (abs(forward - base) >= abs(backward - base))
    return jnp.where(keep, forward, backward)


class Skipped(NamedTuple):
    """Which of a tick's points are not evaluated. Their outputs count as +inf."""

    sweeps: Array | None  # None if no base is ever evaluated
    trials: Array  # (t,)
    steps: Array | bool = False  # all of a sweep but its base

    @staticmethod
    def nothing(trials: int) -> "Skipped":
        return Skipped(jnp.array(False), jnp.zeros(trials, bool))

    @property
    def all_steps(self) -> Array:
        return jnp.logical_or(self.steps, self.sweeps is not None and self.sweeps)

    def mask(self, sweeps: int, n: int) -> Array:
        swept = jnp.where(np.arange(n + 1) > 0, self.all_steps, self.sweeps is None or self.sweeps)
        return jnp.concatenate([jnp.tile(swept, sweeps), self.trials])


class Probes(NamedTuple):
    """k sweeps and t trial points in n variables.

    A sweep walks from its base to its end one coordinate at a time, through n + 1 points.
    Holding the end and not the step makes `ends - bases` the step that was really taken.
    With `paths`, it visits those points after its base instead.
    Points are numbered sweep by sweep, then come the trials.
    """

    bases: Array  # (k, n)
    ends: Array  # (k, n)
    trials: Array  # (t, n)
    paths: Array | None = None  # (k, n, n)

    def with_paths(self) -> "Probes":
        """The same points, written out."""
        moved = np.tri(self.bases.shape[-1], dtype=bool)[None]
        return self._replace(paths=jnp.where(moved, self.ends[:, None], self.bases[:, None]))

    @property
    def swept(self) -> int:
        """How many points belong to sweeps."""
        sweeps, n = self.bases.shape[-2:]
        return sweeps * (n + 1)

    @property
    def size(self) -> int:
        return self.swept + self.trials.shape[-2]

    def point(self, index: Array) -> Array:
        n = self.bases.shape[1]
        if not self.swept:
            return self.trials[index]
        sweep = jnp.minimum(index // (n + 1), len(self.bases) - 1) if len(self.bases) > 1 else 0
        steps = index - sweep * (n + 1)
        if self.paths is None:
            moved = jnp.arange(n, dtype=index.dtype) < steps
            ends = self.ends[sweep]
        else:
            moved = steps > 0
            ends = self.paths[sweep, jnp.clip(steps - 1, 0, n - 1)]
        point = jnp.where(moved, ends, self.bases[sweep])
        if not len(self.trials):
            return point
        trial = self.trials[jnp.maximum(index - self.swept, 0)]
        return jnp.where(index < self.swept, point, trial)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Per-point values as (k, n + 1, ...) for the sweeps and (t, ...) for the trials."""
        sweeps, n = self.bases.shape
        return values[: self.swept].reshape(sweeps, n + 1, *values.shape[1:]), values[self.swept :]

    def quotients(self, values: Array) -> Array:
        """Each coordinate sweep's quotients, (k, n, ...); zero where a coordinate stayed put."""
        swept, _ = self.split(values)
        steps = jnp.expand_dims(self.ends - self.bases, range(2, swept.ndim))
        return divide(jnp.diff(swept, axis=1), steps)

    def sum_over_coordinates(self, term: Callable[[Array], Array]) -> Array:
        """`sum(term(point))` for every point, for an elementwise `term`, in O(n) per sweep."""
        first = term(self.bases)
        changes = jnp.cumsum(term(self.ends) - first, axis=1)
        swept = first.sum(axis=1, keepdims=True) + jnp.pad(changes, ((0, 0), (1, 0)))
        return jnp.concatenate([swept.ravel(), term(self.trials).sum(axis=1)])
