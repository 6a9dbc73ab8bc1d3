"""The Jacobian, and what two of them in a row reveal.

Sweeps alternate sides. If the values are linear, two at different points agree to rounding.
Otherwise a certificate waits for a second sweep at the same point: their mean is a central
difference, and if they disagree the values have a kink or noise.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import first_of
from dgjax._methods.sweeps import damping, secant, sizing, subproblem
from dgjax._methods.sweeps.state import Curvature, Differences, Sample, Setting, Stage, State
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, largest, select

# Slopes from two sides that differ by over this power of the epsilon have a kink between them.
_KINK = 1 / 6
_MOST_FAILURES = 2
# A variable that has kept less than this share of its slopes has run onto a plateau.
_EVAPORATED = 1e-4
_ROUNDING_ULPS, _FLIP_ULPS = 10, 2


def first(setting: Setting, start: Sample, floor: Array, key: Array) -> Differences:
    """Uneven steps to either side, so that no symmetry of f hides a kink."""
    (x, _, values), draws = start, random.uniform(key, start.x.shape, start.x.dtype)
    steps = sizing.usual_steps(setting, x, jnp.maximum(abs(x - setting.origin), floor))
    steps *= jnp.sign(draws) * (1 + abs(draws)) / 2
    blank, no = jnp.zeros((len(x), len(values)), x.dtype), jnp.array(False)
    dormant, heights = (
        (jnp.zeros(len(values), bool), values) if setting.form is None else [None] * 2
    )
    return Differences(blank, start, dormant, heights, 0 * x, steps, no, jnp.int32(0))


def quotients(setting: Setting, x: Array, steps: Array, values: Array, changes: Array) -> Array:
    """Of a sweep. Rounding flips a value now and then, which must not pass for a steep slope."""
    slopes = divide(changes, steps[:, None])
    terms = abs(values) + (abs(x) @ abs(slopes))[None]
    return jnp.where(abs(changes) < _FLIP_ULPS * setting.eps * terms, 0, slopes)


def still_holds(setting: Setting, state: State, x: Array) -> Array:
    """Whether the Jacobian is confirmed, and x within the reach of its sweep."""
    held = state.differences
    return (
        held.confirmed & jnp.all(abs(x - held.base.x) <= abs(held.taken)) & (not setting.gradients)
    )


def disagree(setting: Setting, state: State, changes: Array, sizes: Array, steps: Array) -> Array:
    """Whether `changes` in slopes of these `sizes` matter, over `steps` in shares of the extent."""
    allowed = setting.eps**_KINK * (sizes + steps * state.progress.size)
    return ~jnp.all(changes <= allowed + _ROUNDING_ULPS * state.progress.noise)


def _terms(state: State) -> Array:
    """The size of what is summed in each value at the centre, which sets its rounding."""
    x, _, values = state.centre
    return jnp.where(values > -jnp.inf, abs(values), 0) + abs(x) @ abs(state.differences.jacobian)


def audit_curvature(setting: Setting, state: State, steps: Array, seen: Array) -> State:
    """Forget the curvature in any variable that bends far less than claimed over these `steps`.

    A secant across a kink learns a curvature that is not there, and that can hold any step back.
    `seen` bounds the second differences of the Lagrangian, but for rounding. That cannot refute a
    mild curvature, so where the values are known to have kinks, none is believed.
    """
    held, curvature = state.differences, state.curvature
    seen += _ROUNDING_ULPS * setting.eps * (_terms(state) @ abs(state.duals.values))
    claimed = jnp.diagonal(curvature.matrix) * (steps / curvature.units) ** 2
    credible = 0 if setting.has_kinks else subproblem.stretch(steps.dtype) ** 0.5 * seen
    refuted = held.confirmed & (claimed > credible)
    matrix = jnp.where(refuted[:, None] | refuted[None], 0, curvature.matrix)
    return state._replace(
        differences=held._replace(confirmed=held.confirmed & ~jnp.any(refuted)),
        curvature=curvature._replace(matrix=matrix),
    )


def refined(
    setting: Setting, state: State, move: Array, missed: Array
) -> tuple[Differences, Array]:
    """Broyden's update, and whether it applies: rounding in the sweep explains what was `missed`.

    A step that is far longer than the sweep's is then the better difference. This is how a
    direction that f ignores is told from one along which it falls slowly.
    """
    held = state.differences
    multiples = divide(move, held.taken)
    errors = _ROUNDING_ULPS * setting.eps * jnp.sum(abs(multiples)) * _terms(state)
    applies = jnp.all(abs(missed) <= errors) & (largest(multiples) > setting.eps**-0.25)
    change = jnp.outer(divide(multiples, held.taken) / (multiples @ multiples), missed)
    return held._replace(jacobian=held.jacobian + change), applies & (not setting.gradients)


def _follow_pieces(
    setting: Setting, state: State, jacobian: Array, taken: Array
) -> tuple[State, Array]:
    """Over their own kinks: where an absolute value has turned, or a hinge has gone flat."""
    held, (x, _, values), duals = state.differences, state.centre, state.duals
    assert held.heights is not None
    count, old = len(values) - setting.constraints, held.jacobian
    is_piece, heights = jnp.arange(len(values)) < count, held.heights + (x - held.base.x) @ old
    dormant = is_piece & jnp.all(jacobian == 0, 0) & jnp.any(old != 0, 0) & (heights < values)
    opposed = jnp.sum((taken[:, None] * jacobian) * (taken[:, None] * old), 0) < 0
    turned = is_piece & state.unsigned & opposed & jnp.any(x != held.base.x)
    above, below, others = jnp.split(duals.rows, [count, 2 * count])
    rows = jnp.concatenate([*select(turned[:count], (below, above), (above, below)), others])
    state = state._replace(
        differences=held._replace(
            jacobian=jnp.where(turned[None], -old, old),
            dormant=dormant,
            heights=jnp.where(dormant, heights, values),
        ),
        duals=duals._replace(rows=rows, values=jnp.where(turned, -duals.values, duals.values)),
    )
    return state, jnp.where(dormant[None], old, jacobian)


def take_in(setting: Setting, before: State, jacobian: Array, taken: Array) -> State:
    """The new `jacobian` at the centre, from a sweep with the steps `taken`.

    A leap after which a variable has no influence is undone, since no slope would lead back.
    """
    state, (x, _, values) = before, before.centre
    jacobian = jnp.where(values[None] > -jnp.inf, jacobian, 0)
    if setting.form is None:
        state, jacobian = _follow_pieces(setting, state, jacobian, taken)
    held, duals = state.differences, state.duals
    move, old, again = x - held.base.x, held.jacobian, state.planned
    change, steps = jacobian - old, jnp.minimum(abs(taken), abs(held.taken))
    terms = jnp.where(values > -jnp.inf, abs(values), 0)
    terms += jnp.maximum(abs(x), abs(held.base.x)) @ (abs(jacobian) + abs(old))
    terms += (abs(move) + steps) @ abs(old)
    agree = jnp.all(abs(change) * steps[:, None] <= _ROUNDING_ULPS * setting.eps * terms[None], 1)
    linear, apart = again & jnp.all(agree), jnp.any(abs(move) > 10 * steps)
    mirrored = again & jnp.all(abs(move) <= steps / 10)
    changes, sizes = (abs(matrix) @ abs(duals.values) * steps for matrix in (change, jacobian))
    kinked = mirrored & disagree(setting, state, changes, sizes, steps / state.extent(setting))
    curved = again & ~linear & apart
    alike = (abs(taken) <= setting.eps**-0.25 * steps) | jnp.all(jacobian == 0, 1)
    confirmed = (linear | mirrored) & jnp.all(alike)
    if setting.gradients:
        curved, confirmed, kinked, mirrored = again & ~linear, *[jnp.array(False)] * 3

    # What couples the variables over a long move is not local, and would drag some along.
    extent = state.extent(setting)
    pair = move / extent, extent * (change @ duals.values), extent * state.restraint(setting)
    far, known = jnp.any(abs(move) > extent / 2), state.curvature.over(extent)
    hessian = jnp.where(far, secant.isotropic(*pair), secant.updated(known, *pair))
    linearity = state.sizes.linearity
    linearity = first_of(
        ((linearity < 0) | (again & ~linear), -1),
        (linear & (apart | jnp.all(sizing.is_wide(state, taken))), 1),
        otherwise=linearity,
    )
    resized, repeats = sizing.review(setting, before, jacobian, taken, agree)
    jacobian = jnp.where(mirrored & confirmed, (jacobian + old) / 2, jacobian)
    fresh = state._replace(
        stage=first_of((kinked & confirmed, Stage.UNSUITED), otherwise=Stage.STEP),
        differences=held._replace(
            jacobian=jacobian,
            base=state.centre,
            taken=taken,
            steps=-held.steps,
            confirmed=confirmed,
            failures=0 * held.failures,
        ),
        sizes=state.sizes._replace(linearity=linearity),
        curvature=select(curved, Curvature(hessian, extent), state.curvature),
    )
    if not setting.gradients:
        fresh = audit_curvature(setting, fresh, steps, changes)
    hopeless = (held.failures >= _MOST_FAILURES) | setting.gradients
    failed = before._replace(
        stage=first_of((hopeless, Stage.UNSUITED), otherwise=Stage.JACOBIAN),
        differences=before.differences._replace(steps=held.steps / 3, failures=held.failures + 1),
    )
    undone = before._replace(
        stage=jnp.int32(Stage.STEP), centre=held.base, damping=damping.halving(before)
    )
    leapt = abs(move) > undone.extent(setting)
    evaporated = jnp.any(leapt & (largest(jacobian, 1) < _EVAPORATED * largest(old, 1)))
    taken_in = select(jnp.all(jnp.isfinite(jacobian)), select(evaporated, undone, fresh), failed)
    return select(repeats, resized, taken_in)
