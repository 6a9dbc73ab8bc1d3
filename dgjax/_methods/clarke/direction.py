"""The search direction of DG-MatCSG: -v + B d, with B symmetric tridiagonal, and its safeguards.

v is the minimal-norm element and d the unit vector of the last serious step. B has beta on its
diagonal and theta beside it, so B d = beta * d + theta * w with w_j = d_(j-1) + d_(j+1).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dgjax._methods.clarke.scales import Scales
from dgjax._numerics.arrays import divide, norm, select

# The values in the authors' MATLAB release.
_NEGLIGIBLE = 1e-12  # as a determinant, or as a negative eigenvalue
_LARGEST_CONDITION = 1e3
_LARGEST_PARAMETER = 5.0
_LARGEST_SHARES = (0.5, 0.25)  # of |v|, for beta * d and for theta * w
_DAMPING_POWER = -0.85
_SCALING_RANGE = (1.0, 1e8)
_LEAST_COSINE = 1e-12  # the paper's rho
# In float32 that cosine is below rounding, so it is raised to this many machine epsilons.
_COSINE_ROUNDING = 100


class Memory(NamedTuple):
    """The last two serious steps of this stage, newest first."""

    x: Array  # where the last direction was chosen
    v: Array  # and from which minimal-norm element
    steps: Array  # (2, n): s and s'
    changes: Array  # (2, n): y and y', the changes in v
    held: Array  # how many steps are known; -1 until `x` is
    uses: Array  # conjugate directions so far


def blank(n: int, dtype: DTypeLike) -> Memory:
    vector = jnp.zeros(n, dtype)
    pair = jnp.zeros((2, n), dtype)
    return Memory(vector, vector, pair, pair, jnp.int32(-1), jnp.int32(0))


def remember(memory: Memory, x: Array, v: Array) -> Memory:
    """Note the point and the element that a direction is about to be chosen from."""
    stepped = memory._replace(
        steps=jnp.stack([x - memory.x, memory.steps[0]]),
        changes=jnp.stack([v - memory.v, memory.changes[0]]),
        held=jnp.minimum(memory.held + 1, 2),
    )
    memory = select((memory.held < 0) | jnp.any(x != memory.x), stepped, memory)
    return memory._replace(x=x, v=v)


def terms(step: Array) -> Array:
    """d and w, as rows."""
    d = divide(step, norm(step))
    padded = jnp.pad(d, 1)
    return jnp.stack([d, padded[:-2] + padded[2:]])


def conjugate_parameters(v: Array, steps: Array, changes: Array) -> tuple[Array, Array, Array]:
    """(beta, theta) from Dai and Liao's condition, direction . y = -v . s.

    Returns the scalar solution (beta, 0) for the last step, the matrix solution for the last two
    steps, and the determinant of the latter's system.
    """
    (a, b), (c, d) = changes @ terms(steps[0]).T
    first, second = (changes - steps) @ v
    determinant = a * d - b * c
    beta = jnp.where(abs(a) < jnp.finfo(v.dtype).eps, jnp.nan, first / a)
    matrix = jnp.stack([d * first - b * second, a * second - c * first]) / determinant
    return jnp.stack([beta, jnp.zeros_like(beta)]), matrix, determinant


def is_stable(parameters: Array, n: int) -> Array:
    """Whether B is positive semidefinite, well conditioned and of moderate size."""
    beta, theta = parameters
    # The extremes of the eigenvalues, beta + 2 theta cos(j pi / (n + 1)).
    spread = 2 * math.cos(math.pi / (n + 1)) * abs(theta)
    return (
        (beta - spread >= -_NEGLIGIBLE)
        & (beta + spread <= _LARGEST_CONDITION * abs(beta - spread))
        & jnp.all(abs(parameters) <= _LARGEST_PARAMETER)
    )


def choose_parameters(v: Array, steps: Array, changes: Array, usable_steps: Array) -> Array:
    """The matrix solution if it is sound, else Dai and Liao's scalar, else zeros."""
    scalar, matrix, determinant = conjugate_parameters(v, steps, changes)
    sound = (usable_steps > 1) & (abs(determinant) >= _NEGLIGIBLE) & is_stable(matrix, len(v))
    known = (usable_steps > 0) & jnp.isfinite(scalar[0])
    return jnp.where(known, jnp.where(sound, matrix, scalar), 0)


def limit_dominance(parameters: Array, v: Array, rows: Array) -> Array:
    """Keep the memory terms shorter than v."""
    shares = jnp.asarray(_LARGEST_SHARES, v.dtype)
    limits = jnp.minimum(divide(shares * norm(v), norm(rows), jnp.inf), _LARGEST_PARAMETER)
    return jnp.clip(parameters, -limits, limits)


def diagonal_scaling(memory: Memory) -> Array:
    """Each variable's median distance from the best point to the two before it (section 7.2)."""
    last, before = memory.steps
    oldest = jnp.where(memory.held > 1, last + before, last)
    median = (abs(last) + abs(oldest)) / 2
    return jnp.where(memory.held > 0, jnp.clip(median, *_SCALING_RANGE), 1)


def bound_angle(direction: Array, v: Array, cosine: float) -> Array:
    """A unit vector whose cosine with -v is at least `cosine` (Theorem 1); -v if that fails."""
    down = divide(-v, norm(v))
    along = direction @ down
    across = direction - along * down
    least = cosine / math.sqrt(1 - cosine**2) * norm(across)
    corrected = across + jnp.maximum(along, least) * down
    corrected /= norm(corrected)
    # Not the full cosine, which a corrected direction meets only up to rounding.
    return jnp.where(corrected @ down >= cosine / 2, corrected, down)


def choose(memory: Memory, scales: Scales, depth: int) -> tuple[Array, Memory]:
    """The unit direction for `memory.v`, with the memory of up to `depth` serious steps."""
    v = divide(memory.v, scales.slope)
    if depth == 0:
        return divide(-v, norm(v)), memory
    steps = memory.steps / scales.length
    changes = divide(memory.changes, scales.slope)
    rows = terms(steps[0])
    parameters = choose_parameters(v, steps, changes, jnp.minimum(memory.held, depth))
    uses = memory.uses + jnp.any(parameters != 0).astype(jnp.int32)
    damping = (1 + uses.astype(v.dtype)) ** _DAMPING_POWER
    raw = -v + damping * limit_dominance(parameters, v, rows) @ rows
    cosine = max(_LEAST_COSINE, _COSINE_ROUNDING * float(jnp.finfo(v.dtype).eps))
    return bound_angle(diagonal_scaling(memory) * raw, v, cosine), memory._replace(uses=uses)
