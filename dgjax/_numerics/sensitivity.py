"""How a minimiser moves with the data, from the smooth pieces that meet there.

With weights p on pieces f_i and constraints c_j, and L the weighted sum of all of them:

    d fun = dL,    and dx minimises  dx'H dx / 2 + (d grad L)'dx,  where H is the Hessian of L,
                   while all f_i change alike and no c_j changes.

Several cuts may come from one piece, and no threshold tells those from a kink in all units. So the
last conditions enter as a stiff quadratic penalty, in which a row counts by its own size.
Everything here is in units where a step of one changes f by about one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, largest, norm

# Curvature under this many roundings of the Hessian is none.
_FLAT = 100
# The penalty's compliance is at least the machine epsilon to this power: far more than the square
# of the rounding in a gradient, and far less than that of a kink.
_COMPLIANCE = 0.6


class Kinks(NamedTuple):
    """The conditions on a move, as rows of about unit size."""

    shares: Array  # of the pieces; zero for a constraint
    scales: Array
    left: Array  # the singular value decomposition of the rows
    singular: Array
    right: Array
    depth: Array  # of a typical piece under f

    @staticmethod
    def of(values: Array, gradients: Array, shares: Array, binding: Array) -> "Kinks":
        """The `values` of pieces are measured from f. `binding` marks constraints that hold x."""
        scales = jnp.where(binding, divide(1, norm(gradients)), jnp.sqrt(shares))
        centred = gradients - jnp.outer(shares > 0, shares @ gradients)
        missing = max(gradients.shape[1] - len(gradients), 0)
        rows = jnp.pad(scales[:, None] * centred, ((0, missing), (0, 0)))
        left, singular, right = jnp.linalg.svd(jnp.nan_to_num(rows), full_matrices=False)
        return Kinks(shares, scales, left[: len(gradients)], singular, right, shares @ abs(values))

    @property
    def stiffness(self) -> Array:
        """A piece continued from afar has an error in its gradient of about its depth."""
        return 1 / jnp.maximum(self.depth**2, jnp.finfo(self.depth.dtype).eps ** _COMPLIANCE)

    def balancing(self, residual: Array) -> Array:
        """The change in the weights that cancels what it can of the `residual` gradient of L."""
        gains = self.singular / (self.singular**2 + 1 / self.stiffness)
        change = -self.scales * (self.left @ (gains * (self.right @ residual)))
        return change - self.shares * jnp.sum(jnp.where(self.shares > 0, change, 0))

    def move(self, hessian: Array, residual: Array, tilt: Array, rises: Array) -> Array:
        """dx, linear in the `tilt` of L and the `rises` of the rows. It is zero where f is flat.

        It is NaN if L has a `residual` slope there, since then a kink has been missed.
        """
        eps = jnp.finfo(hessian.dtype).eps
        forces = self.stiffness * self.singular
        matrix = self.right @ hessian @ self.right.T + jnp.diag(forces * self.singular)
        sizes = largest(matrix, axis=1)
        scale = jnp.where(sizes > _FLAT * eps * (1 + largest(hessian)), sizes**-0.5, 0)
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(scale[:, None] * matrix * scale[None]))
        inverses = jnp.where(abs(values) > _FLAT * eps, 1 / values, 0)
        unexplained = largest(jnp.where(scale > 0, 0, self.right @ residual)) + 0 * sizes.sum()
        # Without curvature the gradients are exact, and so must cancel to their rounding.
        allowed = jnp.clip(largest(hessian), _FLAT * eps**_COMPLIANCE, 1) * eps ** (1 - _COMPLIANCE)
        inverses = jnp.where(unexplained < allowed, inverses, jnp.nan)
        centred = self.scales * (rises - jnp.where(self.shares > 0, self.shares @ rises, 0))
        load = scale * (self.right @ tilt + forces * (centred @ self.left))
        return -(scale * (vectors @ (inverses * (load @ vectors)))) @ self.right


def smooth_move(hessian: Callable[[Array], Array], tilt: Array) -> Array:
    """dx without any kink, by conjugate gradients in O(n) memory; NaN if they do not converge."""
    tol = float(jnp.finfo(tilt.dtype).eps) ** 0.5

    def solve(times: Callable[[Array], Array], load: Array) -> Array:
        found, _ = jax.scipy.sparse.linalg.cg(times, load, tol=tol / 10, maxiter=len(load))
        return jnp.where(norm(times(found) - load) <= tol * norm(load), found, jnp.nan)

    return jax.lax.custom_linear_solve(hessian, -tilt, solve, symmetric=True)
