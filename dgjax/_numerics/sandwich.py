"""The sandwich of `covariance.py`, from the parts of a loss.

A fit is drawn towards each datum by that datum's leverage h, so its score is divided by 1 - h. For
squares this is MacKinnon and White's (1985) HC3. A penalty adds to the Hessian, but has no score.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.arrays import divide, instead, largest, safe_norm
from dgjax._numerics.covariance import basis_of
from dgjax._numerics.normal_equations import gram, inverse


class Part(NamedTuple):
    """Costs that each depend on one entry of an operand."""

    jacobian: Array  # of the operand, with a row for each variable
    slopes: Array  # of the costs
    curvatures: Array | None  # None if the costs are the operand itself
    present: Array  # the entries that depend on x
    is_data: ArrayLike
    sample: int  # entry i of all the parts of one sample belongs to one datum


def _samples(parts: Sequence[Part], each: Sequence[Array]) -> Array:
    """The sum over each sample's parts, with the samples side by side."""
    sums: dict[int, Array] = {}
    for part, own in zip(parts, each, strict=True):
        own = jnp.where(part.is_data, own, 0)
        sums[part.sample] = sums[part.sample] + own if part.sample in sums else own
    return jnp.concatenate(list(sums.values()), axis=-1)


def standard_errors(
    parts: Sequence[Part], bending: Callable[[Array], Array] | None, errors: ArrayLike
) -> Array:
    """`bending` gives what the parts' curvatures leave of the Hessian, along some directions.

    `errors` are the relative ones of the Jacobians.
    """
    weights = [p.slopes if p.curvatures is None else jnp.sqrt(abs(p.curvatures)) for p in parts]
    stacked = [part.jacobian * own[None] for part, own in zip(parts, weights, strict=True)]
    basis = basis_of(jnp.concatenate(stacked, axis=1), errors)
    axes = basis.directions
    eps = jnp.finfo(basis.directions.dtype).eps
    whitened = [axes @ part.jacobian for part in parts]
    hessian = jnp.diag(jnp.where(basis.seen, 0, 1).astype(axes.dtype))
    hessian += 0 if bending is None else bending(axes)
    for part, slopes in zip(parts, whitened, strict=True):
        hessian += 0 if part.curvatures is None else gram(slopes, part.curvatures)
    inverted = inverse(hessian)

    sizes = safe_norm(axes, 0)
    moves = inverted @ divide(axes, sizes[None])  # of x, in those sizes, by a unit of a score

    def scatter(scores: Array) -> Array:
        unit = largest(scores)
        filling = gram(divide(scores, unit), jnp.ones_like(scores[0]))
        return unit * jnp.sqrt(abs((moves * (filling @ moves)).sum(0)))

    # Parts of one datum may each show all its curvature, as exp(q) and log(exp(q)) would.
    curvatures = [0 * p.slopes if p.curvatures is None else p.curvatures for p in parts]
    leverages: dict[int, Any] = {}
    for part, slopes, own in zip(parts, whitened, curvatures, strict=True):
        leverage = own * (slopes * (inverted @ slopes)).sum(0)
        leverages[part.sample] = jnp.maximum(leverage, leverages.get(part.sample, 0))
    scores = []
    lone = []
    total = jnp.zeros_like(sizes)
    for part, slopes, own in zip(parts, whitened, curvatures, strict=True):
        left = abs(1 - leverages[part.sample])
        # The fit passes through such a datum, so that nothing shows its error.
        lone.append(jnp.where(left <= eps**0.5, jnp.sqrt(abs(own)), 0))
        scores.append(slopes * jnp.where(left <= eps**0.5, 0, part.slopes / left)[None])
        total += jnp.where(part.is_data, slopes @ part.slopes, 0)
    # The scores cancel a penalty's slope. That is the same in every sample, and so is no scatter.
    used = jnp.minimum(_samples(parts, [part.present.astype(axes.dtype) for part in parts]), 1)
    found = sizes * scatter(_samples(parts, scores) - jnp.outer(divide(total, used.sum()), used))

    def are_unshown() -> Array:
        pulls = [slopes * own[None] for slopes, own in zip(whitened, lone, strict=True)]
        return scatter(_samples(parts, pulls)) > eps**0.25

    unshown = instead(_samples(parts, lone).any(), are_unshown, jnp.zeros_like(basis.seen))
    return jnp.where(basis.undetermined | unshown, jnp.inf, found)
