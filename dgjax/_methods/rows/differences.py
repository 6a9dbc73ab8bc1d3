"""The Jacobian: the steps of its sweep, and what two of them in a row reveal.

Sweeps alternate sides. If the values are linear, two at different points agree to rounding.
Otherwise a certificate waits for a second sweep at the same point: their mean is a central
difference, and if they disagree the values have a kink or noise.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import first_of
from dgjax._methods.rows import damping, secant
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.state import Differences, Sample, Setting, Stage, State
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, largest, select

# These are powers of the machine epsilon. A step is this share of its variable's extent,
WIDTH = 0.4
# unless that changes the rows by less than this share of their terms, or by more than this.
_LEAST_CHANGE, _MOST_CHANGE = 0.5, 0.25
_VISIBLE_CHANGE = 0.75
# Slopes from two sides that differ by more than this share have a kink between them.
_KINK = 1 / 6
# A variable without influence is given up once its step is this many times its extent.
_WIDEST = 1.0
_MOST_GROWTH = 1e4
_MOST_FAILURES = 2
# A variable that has kept less than this share of its slopes has run onto a plateau.
_EVAPORATED = 1e-4
_ROUNDING_ULPS = 10


def first(setting: Setting, start: Sample, floor: Array, key: Array) -> Differences:
    """Uneven steps to either side, so that no symmetry of f hides a kink."""
    (x, _, values), eps = start, setting.eps
    draws, extent = (
        random.uniform(key, x.shape, x.dtype),
        jnp.maximum(abs(x - setting.origin), floor),
    )
    steps = jnp.maximum(eps**WIDTH * extent, eps**_LEAST_CHANGE * abs(x))
    steps *= jnp.sign(draws) * (1 + abs(draws)) / 2
    blank, no = jnp.zeros((len(x), len(values)), x.dtype), jnp.array(False)
    dormant, heights = (
        (jnp.zeros(len(values), bool), values) if setting.form is None else [None] * 2
    )
    return Differences(blank, start, dormant, heights, 0 * x, steps, floor, no, jnp.int32(0))


def next_steps(setting: Setting, state: State, model: Model) -> tuple[Differences, Array]:
    """Also returns whether the latest steps were wide enough to show every variable."""
    held, extent, eps = state.differences, state.extent(setting), setting.eps
    (x, _, values), taken = state.centre, abs(held.taken)
    # A start of zero says nothing of a variable's size, so its influence may correct that.
    floor = jnp.minimum(held.floor, divide(model.magnitude, model.influence, jnp.inf))
    floor = jnp.where((state.damping < 0) & (floor > 0), floor, held.floor)
    extent = state._replace(differences=held._replace(floor=floor)).extent(setting)
    terms = model.magnitude + model.influence @ jnp.maximum(abs(x), extent)
    terms += jnp.where(values > -jnp.inf, abs(values), 0) @ abs(state.duals.values)
    # At a smooth minimum a variable has lost its influence, and wide steps would only blur that.
    lengths, shortest = (
        divide(terms, v, jnp.inf) for v in (model.influence, model.weight * state.scales)
    )
    least = jnp.maximum(eps**_LEAST_CHANGE * shortest, eps**_VISIBLE_CHANGE * lengths)
    least = jnp.minimum(jnp.minimum(least, _MOST_GROWTH * taken), _WIDEST * jnp.maximum(extent, 1))
    steps = jnp.minimum(eps**WIDTH * extent, eps**_MOST_CHANGE * lengths)
    steps = jnp.maximum(jnp.maximum(steps, least), eps**_LEAST_CHANGE * abs(x))
    shown = steps <= eps**-0.25 * taken
    if setting.box is not None:  # which may have cut a step short
        shown |= 2 * taken >= (setting.box.upper - setting.box.lower) / 2
    held = held._replace(steps=jnp.where(held.steps > 0, steps, -steps), floor=floor)
    return held, jnp.all(shown) | setting.gradients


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


def refined(
    setting: Setting, state: State, move: Array, missed: Array
) -> tuple[Differences, Array]:
    """Broyden's update, and whether it applies: rounding in the sweep explains what was `missed`.

    A step that is far longer than the sweep's is then the better difference. This is how a
    direction that f ignores is told from one along which it falls slowly.
    """
    held, (x, _, values) = state.differences, state.centre
    terms = jnp.where(values > -jnp.inf, abs(values), 0) + abs(x) @ abs(held.jacobian)
    multiples = divide(move, held.taken)
    errors = _ROUNDING_ULPS * setting.eps * jnp.sum(abs(multiples)) * terms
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
    turned = (
        is_piece & state.unsigned & (taken**2 @ (jacobian * old) < 0) & jnp.any(x != held.base.x)
    )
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
    move, old, again = x - held.base.x, held.jacobian, state.damping >= 0
    change, steps = jacobian - old, jnp.minimum(abs(taken), abs(held.taken))
    terms = jnp.where(values > -jnp.inf, abs(values), 0)
    terms += jnp.maximum(abs(x), abs(held.base.x)) @ (abs(jacobian) + abs(old))
    terms += abs(move) @ abs(old)
    linear = again & jnp.all(
        abs(change) * steps[:, None] <= _ROUNDING_ULPS * setting.eps * terms[None]
    )
    mirrored = again & jnp.all(abs(move) <= steps / 10)
    changes, sizes = (abs(matrix) @ abs(duals.values) * steps for matrix in (change, jacobian))
    kinked = mirrored & disagree(setting, state, changes, sizes, steps / state.extent(setting))
    curved = again & ~linear & jnp.any(abs(move) > 10 * steps)
    confirmed = (linear | mirrored) & jnp.all(abs(taken) <= setting.eps**-0.25 * steps)
    if setting.gradients:
        curved, confirmed, kinked, mirrored = again & ~linear, *[jnp.array(False)] * 3

    # What couples the variables over a long move is not local, and would drag some along.
    pair = move, change @ duals.values, state.restraint(setting)
    far = jnp.any(abs(move) > state.extent(setting) / 2)
    hessian = jnp.where(far, secant.isotropic(*pair), secant.updated(state.hessian, *pair))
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
        hessian=jnp.where(curved, hessian, state.hessian),
    )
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
    return select(jnp.all(jnp.isfinite(jacobian)), select(evaporated, undone, fresh), failed)
