"""The QP's rows and factor, carried from tick to tick in O(n^2) where rebuilding takes O(n^3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.memory import Moves
from dgjax._methods.bundle.metric import Change
from dgjax._numerics.arrays import norm, when
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Basis, Quadratic, Support
from dgjax._phase.protocol import Setup

# Below this size a rebuild costs less than the extra code takes to compile.
_SMALLEST = 32
# Rounding errors build up in the updates, and the rows drift away from the lift.
_REBUILD_PERIOD = {"float64": 200, "float32": 25}
_MOST_DRIFT = 30.0


class Carried(NamedTuple):
    rows: Array  # the cuts' gradients times the metric's root
    factor: Array
    live: Array
    lift: Array
    ticks_left: Array  # until the next rebuild

    def outdated_if(self, condition: Array) -> "Carried":
        return self._replace(ticks_left=jnp.where(condition, 0, self.ticks_left))


def blank(setup: Setup, cuts: Cuts, support: Support) -> Carried | None:
    """Only without bounds or constraints do the rows stay from one tick to the next."""
    if setup.n < _SMALLEST or setup.constraints or setup.bounded:
        return None
    slots = len(support.rows)
    factor = jnp.zeros((slots, slots), setup.dtype)
    return Carried(cuts.gradients, factor, jnp.zeros(slots, bool), factor[0, 0], jnp.int32(0))


def follow(
    carried: Carried, support: Support, change: Change, moves: Moves, latest: Array
) -> Carried:
    """Follow a change of metric, then the `latest` rows. `support` is from before both."""
    products = carried.rows @ jnp.stack([change.left, change.right], axis=1)
    factor = active_set.shear_factor(
        carried.factor, active_set.gather(products, support), norm(change.right)
    )
    rows = (carried.rows + jnp.outer(products[:, 0], change.right)) * change.scale
    rows = moves.apply(rows).at[-len(latest) :].set(latest)
    return Carried(
        rows,
        factor / change.scale,
        carried.live,
        carried.lift * change.scale,
        carried.ticks_left - 1,
    )


def resume(
    carried: Carried, support: Support, errors: Array, cuts: Cuts, root: Array
) -> tuple[Quadratic, Basis, Array]:
    """The QP, a basis to start from, and the ticks until its rebuild."""
    kept = Quadratic(carried.rows, errors, jnp.ones_like(errors))
    vectors = active_set.gather(carried.rows, support)
    drift = abs(jnp.log(support.weights @ norm(vectors) / carried.lift))
    usable = (
        active_set.is_feasible(kept, support)
        & (carried.ticks_left > 0)
        & (drift < jnp.log(_MOST_DRIFT))
    )

    def rebuild(_: tuple[Array, Basis, Array]) -> tuple[Array, Basis, Array]:
        fresh = kept._replace(vectors=cuts.gradients @ root)
        basis = active_set.factorise(fresh, active_set.feasible_support(fresh, support))
        return fresh.vectors, basis, jnp.int32(_REBUILD_PERIOD[root.dtype.name])

    basis = Basis(support, vectors, carried.factor, carried.live, carried.lift)
    rows, basis, ticks_left = when(~usable, rebuild, (carried.rows, basis, carried.ticks_left))
    return kept._replace(vectors=rows), basis, ticks_left
