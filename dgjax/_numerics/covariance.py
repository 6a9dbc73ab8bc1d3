"""The standard errors of an M-estimate (Huber, 1981). The slope of a row's term is psi.

The sandwich assumes only that the data are independent:

    cov = inverse(H) S S' inverse(H),

where H is the Hessian of the loss, and S has the gradient of each datum's cost as a column. The
classical formula assumes residuals of one spread:

    cov = sum(psi^2) / (m - n) / mean(psi')^2 * inverse(J J').

At a kink, psi' is the jump times the density of the residuals. Both formulas take that from a
window of the residuals that lie nearest to it (Siddiqui, 1960; Powell, 1991).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.arrays import divide, safe_norm, take
from dgjax._numerics.terms import Rows

# The data determine a direction if it changes the residuals by this many times the slopes' errors.
_CLEARANCE = 10.0
# Hall and Sheather's (1988) bandwidth is best for intervals of so many standard errors.
_Z = 1.96
# The sandwich needs the density near each part of the design, and so a window this much wider.
_WIDER = 1.6
# Residuals that differ by this share of the large ones are tied, as far as a solver can tell.
_TIED = 1e-4


class Basis(NamedTuple):
    """Directions, as rows, along which a Jacobian is orthonormal. Those not `seen` are zero."""

    directions: Array
    seen: Array
    undetermined: Array  # for each variable: an unseen direction moves it

    @property
    def rank(self) -> Array:
        return self.seen.sum(dtype=self.directions.dtype)


def basis_of(jacobian: Array, errors: ArrayLike) -> Basis:
    """By modified Gram-Schmidt, which keeps the digits that J J' would lose, and calls no LAPACK.

    The Jacobian has a row for each variable, and `errors` are relative to the norms of those.
    """
    n = len(jacobian)
    norms = safe_norm(jacobian)
    norms = jnp.where(norms > 0, norms, 1)
    floors = _CLEARANCE * jnp.broadcast_to(errors, (n,)).astype(jacobian.dtype)
    places = np.arange(n, dtype=np.int32)

    def orthogonalise(j: Array, held: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mixes, seen = held
        row, mix = take(rows, j), take(mixes, j)
        products = (rows * row[None]).sum(1)
        size = jnp.sqrt(take(products, j))
        floor = jnp.sqrt(((mix * floors) ** 2).sum())
        shares = jnp.where((places > j) & (size > floor), products / size**2, 0)
        shares = jnp.where(places == j, 1 - 1 / jnp.maximum(size, floor), shares)[:, None]
        own = (places == j)[:, None]
        mixes = jnp.where(own, (mix / jnp.maximum(size, floor))[None], mixes - shares * mix[None])
        return rows - shares * row[None], mixes, seen | ((places == j) & (size > floor))

    first = jacobian / norms[:, None], jnp.eye(n, dtype=jacobian.dtype), jnp.zeros(n, bool)
    _, mixes, seen = jax.lax.fori_loop(np.int32(0), np.int32(n), orthogonalise, first)
    known, unknown = (jnp.where(part[:, None], mixes, 0) for part in (seen, ~seen))
    undetermined = ~(safe_norm(unknown, 0) < safe_norm(known, 0))
    return Basis(known / norms[None], seen, undetermined)


def _half_share(below: Array, count: Array, effective: Array) -> Array:
    """Of the residuals on each side of the kink that the window takes.

    The slope of their quantile function is taken to bend as Cauchy's, since kinks are for heavy
    tails.
    """
    bend = 2 * jnp.pi**2 * (1 + 3 / jnp.tan(jnp.pi * (below + 0.5) / (count + 1)) ** 2)
    return (1.5 * _Z**2 / bend / effective) ** (1 / 3)


def _ranked(values: Array, present: Array, places: Array) -> Array:
    places = jnp.clip(jnp.round(places), 0, present.sum(dtype=places.dtype) - 1)
    return jnp.sort(jnp.where(present, values, jnp.inf))[places.astype(jnp.int32)]


def _nearly_ranked(sizes: Array, present: Array, places: Array) -> Array:
    """The same, rounded up by under 1%, for values that are not negative.

    It bisects on their leading bits, since XLA's sort takes ten times as long on a CPU.
    """
    info = jnp.finfo(sizes.dtype)
    whole = np.dtype(f"int{info.bits}")
    kept = info.nexp + 7
    bits = (jax.lax.bitcast_convert_type(sizes, whole) >> info.nmant - 7).astype(np.int32)
    bits = jnp.where(present, bits, 2**kept)

    def narrow(step: Array, low: Array) -> Array:
        middle = low + (2 ** (kept - 1) >> step)
        return jnp.where((bits[None] < middle[:, None]).sum(1, np.int32) > places, low, middle)

    low = jax.lax.fori_loop(np.int32(0), np.int32(kept), narrow, jnp.zeros_like(places))
    return jax.lax.bitcast_convert_type((low + 1).astype(whole) << info.nmant - 7, sizes.dtype)


def slopes_of(rows: Rows) -> Array:
    """psi."""
    steep = jnp.where(rows.values > 0, rows.upper, rows.lower)
    return jnp.clip(divide(rows.values, rows.q, steep), rows.lower, rows.upper)


def curvatures(rows: Rows, present: Array, n: Array) -> tuple[Array, Array]:
    """The mean of psi' over a window about each residual, and whether ties leave it unknown.

    A fit of n variables draws n residuals onto their kinks, and those do not count.
    """
    values, lower, upper, q = rows.values, rows.lower, rows.upper, rows.q
    present = present & (lower < upper)
    dtype = values.dtype
    count, below = (v.sum(dtype=dtype) for v in (present, present & (values < 0)))
    # Unequal weights leave fewer rows that matter (Kish, 1965).
    weights = jnp.where(present, jnp.where(q > 0, 1 / q, upper - lower), 0)
    effective = divide(weights, safe_norm(weights)).sum() ** 2
    inside = jnp.minimum(2 * _WIDER * _half_share(below, count, effective) * count + n, count)
    places = jnp.minimum(jnp.stack([inside - 1, 0.9 * (count - 1)]), count - 1).astype(np.int32)
    width, far = _nearly_ranked(abs(values), present, places)
    nearest = jnp.min(abs(values), where=present, initial=jnp.inf)
    ties = jnp.sum(present & (abs(values) <= nearest + _TIED * far), dtype=dtype)

    ends = jnp.where(q > 0, q * lower, 0), jnp.where(q > 0, q * upper, 0)
    overlap = jnp.clip(ends[1] - values, -width, width) - jnp.clip(ends[0] - values, -width, width)
    rises = jnp.where(q > 0, overlap / q, jnp.where(abs(values) <= width, upper - lower, 0))
    is_sharp = present & (ends[1] - ends[0] <= 2 * width)
    means = divide(rises, 2 * width, divide(1, q)) * jnp.where(is_sharp, 1 - n / inside, 1)
    tied = is_sharp.any() & (count > n) & (ties > n + 1 + (inside - n) / 4)
    return jnp.where(present, jnp.where(count > n, means, 0), 0), tied


class Residuals(NamedTuple):
    """psi climbs from `lower` to `upper`: with slope 1 if they are `curved`, or else at zero."""

    values: Array
    lower: Array
    upper: Array
    curved: Array


def _mean_slope(residuals: Residuals, present: Array, count: Array, rank: Array) -> Array:
    """Of psi, over a window, and without the residuals that the fit has drawn to zero."""
    values, lower, upper, curved = residuals
    below = jnp.sum(present & (values < 0), dtype=count.dtype)
    half = _half_share(below, count, count) * count + rank / 2
    low, high = _ranked(values, present, below - 0.5 + jnp.stack([-half, half]))

    def total(at: Array) -> Array:
        ramps = jnp.clip(at - lower, low, high) - jnp.clip(at - upper, low, high)
        jumps = jnp.where((low < at) & (at <= high), upper - lower, 0)
        inside = ((lower < at) & (at < upper)).astype(at.dtype)
        exact = jnp.where(curved, inside, jnp.where(at == low, jnp.inf, 0))
        return divide(jnp.where(curved, ramps, jumps), high - low, exact).sum(where=present)

    drawn = jnp.nan_to_num(total(jnp.zeros_like(values) + (low + high) / 2)) * (rank / count)
    return jnp.maximum(total(values) - drawn, 0) / (count - rank)


def classical(residuals: Residuals, jacobian: Array, errors: ArrayLike) -> Array:
    """A row with neither a value nor a slope is no datum."""
    values, lower, upper, curved = residuals
    basis = basis_of(jacobian, errors)
    present = (values != 0) | jnp.any(jacobian != 0, axis=0)
    count = present.sum(dtype=values.dtype)
    rank = basis.rank
    psi = jnp.where(curved, jnp.clip(values, lower, upper), jnp.sqrt(-lower * upper))
    spread = safe_norm(jnp.where(present, psi, 0)) / jnp.sqrt(count - rank)
    found = spread / _mean_slope(residuals, present, count, rank) * safe_norm(basis.directions, 0)
    return jnp.where(basis.undetermined | (count <= rank), jnp.inf, found)
