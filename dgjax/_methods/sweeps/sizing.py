"""The size of each variable, and of its step in a sweep, from what the rows show of it.

A start of zero says nothing of a size, so a sweep whose steps prove far too long is taken again.
Before a certificate, the step of a variable that has shown no influence grows through the whole
range of the dtype. Linear rows allow steps of any length, which is how an outlier gets its slope.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import first_of
from dgjax._methods.sweeps.model import Model
from dgjax._methods.sweeps.state import Setting, Sizes, State
from dgjax._numerics.arrays import divide, largest
from dgjax._numerics.widening import wider

# These are powers of the machine epsilon. A step is this share of its variable's extent,
WIDTH = 0.4
# unless that changes the rows by less than this share of their terms, or by more than this.
_LEAST_CHANGE, _MOST_CHANGE = 0.5, 0.25
_VISIBLE_CHANGE = 0.75
_MOST_GROWTH = 1e4
_LEAST_ULPS = 10
_MOST_REPEATS = 20
_BORROWED = 100


def first(floor: Array, steps: Array, searched: bool) -> Sizes:
    return Sizes(floor, floor, abs(steps), jnp.int32(0), jnp.array(searched), jnp.int32(0))


def usual_steps(setting: Setting, x: Array, extent: Array) -> Array:
    return jnp.maximum(setting.eps**WIDTH * extent, setting.eps**_LEAST_CHANGE * abs(x))


def _floor(setting: Setting, state: State, model: Model) -> Array:
    """No variable is larger than the move by which it would change the rows as much as they are.

    If they are linear, it is about that large. None is too small to change them at all.
    """
    sizes, terms = state.sizes, largest(model.influence * state.centre.x)
    most = divide(model.magnitude + terms, model.influence, jnp.inf)
    # Near a smooth minimum it has no slope, and it is the curvature that changes them.
    bends = jnp.diagonal(model.hessian)
    most = jnp.fmin(most, model.extent * jnp.sqrt(divide(model.magnitude + terms, bends, jnp.inf)))
    length = divide(model.spread + terms, model.weight * state.scales)
    least = _LEAST_ULPS * setting.eps * length
    if setting.constraints:  # which may need a variable to be far larger than f does
        most = jnp.where(~state.planned & (most > 0), most, jnp.inf)
        return jnp.maximum(jnp.minimum(sizes.floor, most), least)
    least = jnp.where(sizes.linearity > 0, length / 10, least)
    return jnp.where(most > 0, jnp.minimum(jnp.maximum(sizes.guess, least), most), sizes.floor)


def follow(setting: Setting, state: State, model: Model) -> tuple[State, Array]:
    """New sizes and steps. Also returns whether the latest steps have shown every variable."""
    state = state._replace(sizes=state.sizes._replace(floor=_floor(setting, state, model)))
    held, sizes, extent, eps = state.differences, state.sizes, state.extent(setting), setting.eps
    (x, _, values), taken = state.centre, abs(held.taken)
    terms = model.magnitude + model.influence @ jnp.maximum(abs(x), extent)
    every = terms + jnp.where(values > -jnp.inf, abs(values), 0) @ abs(state.duals.values)
    excess = model.weight * jnp.sum(model.excess) / max(len(model.excess), 1)
    terms = jnp.minimum(every + excess, terms * eps ** (_MOST_CHANGE - _LEAST_CHANGE))
    # At a smooth minimum a variable has lost its influence, and wide steps would only blur that.
    lengths, shortest = (
        divide(terms, v, jnp.inf) for v in (model.influence, model.weight * state.scales)
    )
    least = jnp.maximum(eps**_LEAST_CHANGE * shortest, eps**_VISIBLE_CHANGE * lengths)
    least = jnp.minimum(jnp.minimum(least, _MOST_GROWTH * taken), jnp.maximum(extent, sizes.guess))
    longest = eps ** (_MOST_CHANGE - WIDTH) * lengths
    safe = jnp.maximum(usual_steps(setting, x, jnp.minimum(extent, longest)), least)
    wide = divide(eps**_LEAST_CHANGE * every + eps**_MOST_CHANGE * excess, model.influence)
    steps = jnp.maximum(safe, jnp.where((sizes.linearity < 0) | setting.gradients, 0, wide))
    shown = (steps <= eps**-0.25 * taken) | _confined(setting, taken)
    held = held._replace(steps=jnp.where(held.steps > 0, steps, -steps))
    state = state._replace(differences=held, sizes=sizes._replace(safe=safe))
    return state, (jnp.all(shown) & ~jnp.any(_searches(setting, state) > 0)) | setting.gradients


def _confined(setting: Setting, taken: Array) -> Array:
    """The bounds may have cut a step short."""
    if setting.box is None:
        return jnp.zeros(len(taken), bool)
    return 2 * taken >= (setting.box.upper - setting.box.lower) / 2


def _unseen(state: State) -> Array:
    return (state.scales == 0) & jnp.all(state.differences.jacobian == 0, 1)


def _searches(setting: Setting, state: State) -> Array:
    """The next step of each variable whose size is still to be searched for; else zero."""
    taken, sizes = abs(state.differences.taken), state.sizes
    due = _unseen(state) & ~sizes.searched & ~_confined(setting, taken)
    return jnp.where(due, wider(taken, state.extent(setting), setting.total(state.centre)), 0)


def search(setting: Setting, state: State, due: Array) -> State:
    """With those steps, if a certificate awaits them."""
    held, steps = state.differences, jnp.where(due, _searches(setting, state), 0)
    steps = jnp.where(steps > abs(held.steps), jnp.sign(held.steps) * steps, held.steps)
    return state._replace(differences=held._replace(steps=steps))


def is_wide(state: State, steps: Array) -> Array:
    return abs(steps) > 2 * state.sizes.safe


def outgrown(setting: Setting, state: State) -> Array:
    """Whether the Jacobian lacks slopes that only a wide sweep can show."""
    held = state.differences
    lacking = is_wide(state, held.steps) & (abs(held.steps) > 10 * abs(held.taken))
    return jnp.any(lacking & ~_confined(setting, abs(held.taken)))


def review(
    setting: Setting, state: State, jacobian: Array, taken: Array, agree: Array
) -> tuple[State, Array]:
    """Whether a sweep must be taken again, and the state for that.

    A wide step stands only if its slopes `agree` with those of the last sweep.
    """
    if setting.gradients:
        return state, jnp.array(False)
    (x, _, values), sizes, held = state.centre, state.sizes, state.differences
    own, wide = len(values) - setting.constraints, is_wide(state, taken)
    searching, finite = wide & _unseen(state), jnp.all(jnp.isfinite(jacobian))
    refuted = state.planned & jnp.any(wide) & ~(finite & jnp.all(agree | ~wide))

    levels = jnp.where(values > -jnp.inf, abs(values), 0) + abs(x) @ abs(jacobian)
    lengths = divide(largest(levels[:own]), largest(jacobian[:, :own], 1), jnp.inf)
    too_long = ~state.planned & (lengths > 0) & (lengths < abs(taken))
    found = searching & jnp.any(jacobian != 0, 1)
    resized = (too_long | found) & finite & ~refuted
    lengths = jnp.where((lengths > 0) & (lengths < jnp.inf), lengths, abs(taken))
    guess, floor = (jnp.where(resized, lengths, v) for v in sizes[:2])
    safe = jnp.where(resized, usual_steps(setting, x, lengths), sizes.safe)
    steps = jnp.where(resized | refuted, jnp.sign(held.steps) * safe, held.steps)
    sizes = Sizes(
        guess,
        floor,
        safe,
        first_of((refuted & ~jnp.any(searching), -1), otherwise=sizes.linearity),
        sizes.searched | (refuted & jnp.any(searching)),
        sizes.repeats + 1,
    )
    again = state._replace(sizes=sizes, differences=held._replace(steps=steps))
    # A slope that grows with the step of an idle variable is that of their product, and the centre
    # has none. To follow it would carry a variable any distance for nothing.
    borrowed = wide & (largest(jacobian, 1) > _BORROWED * largest(held.jacobian, 1))
    is_coupled = refuted & jnp.any(borrowed & ~searching) & jnp.any(_unseen(state))
    again = again.unsuited_if(is_coupled | (sizes.repeats > _MOST_REPEATS))
    return again, refuted | jnp.any(resized)
