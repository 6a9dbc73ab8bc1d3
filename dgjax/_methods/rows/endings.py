"""When the row method on sweeps may end with a certificate, and when it must give way.

The rounds find that their model has nothing left to gain. With exact Jacobians that settles it, but
a sweep has errors and no second derivatives, so each thing that it could miss is tested here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows.differences import Knowledge, Linearity
from dgjax._methods.rows.pieces import Guesses
from dgjax._methods.rows.planning import MOST_TICKS
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import State as RoundsState
from dgjax._numerics.arrays import first_of, largest, select
from dgjax._numerics.probes import clip
from dgjax._phase.best import Best
from dgjax._phase.penalty import Point
from dgjax._phase.protocol import Exit

# The rows are given up after so many trials without progress, and three for each variable.
_PATIENCE = 30
# And after so many sweeps in a row that must be taken again. One that has failed counts thrice.
_MOST_REPEATS = 8
# The test of a direction without a slope moves x by about this share of its extent.
FAR = 0.03


class State(NamedTuple):
    """Of the phase in `sweeps.py`."""

    rows: RoundsState
    known: Knowledge
    guesses: Guesses | None  # for the pieces of a `FiniteMax` that has no trace
    tried: Point  # the latest trial
    sweeps: Array  # the next tick takes the Jacobian there
    steps: Array  # of that sweep
    repeats: Array
    mark: Array  # the total when the origin was last tried


def _may_be_saddle(setting: Setting, best: Best, state: State, multipliers: Array) -> Array:
    """Whether some variable has no slope for a reason other than a minimum.

    A symmetry may hold it still on a saddle, or the run may have taken it onto a plateau. If no
    variable has a slope or a curvature, f may be a staircase.
    """
    centre = state.rows.centre
    known = state.known
    small = setting.eps**0.25
    extent = setting.extent(centre.x)
    is_weak = abs(known.jacobian.slopes) @ abs(multipliers) * extent <= small * centre.size
    is_still = (abs(centre.x - best.x0) <= small * extent) & (known.linearity != Linearity.SHOWN)
    is_flat = is_weak & (centre.curvatures + jnp.diagonal(known.curvature) == 0)
    is_lost = centre.idle & (centre.x != best.x0)
    return jnp.any(is_weak & is_still | is_lost) | is_flat.all()


def _without_guessed_signs(state: State, multipliers: Array, is_zero: Array) -> State:
    """If a piece's guessed other sign is what keeps f from falling, the rounds go on without."""
    rows, guesses = state.rows, state.guesses
    if guesses is None:
        return state
    upright = multipliers[: len(guesses.levels)] @ jnp.sign(rows.centre.operands[0])
    rests_on_them = (rows.exit == Exit.CONVERGED) & guesses.unsigned & ((upright < 0.999) | is_zero)
    again = rows.trial._replace(x=rows.centre.x, predicted=0 * rows.duals.gap)
    return state._replace(
        rows=select(rests_on_them, rows._replace(exit=0 * rows.exit, trial=again), rows),
        guesses=guesses._replace(unsigned=guesses.unsigned & ~rests_on_them),
        known=state.known._replace(confirmed=state.known.confirmed & ~rests_on_them),
    )


def exit_of(
    setting: Setting, best: Best, state: State, has_probed: Array, changes: Array
) -> tuple[State, Array]:
    """That of the rounds, unless the sweeps leave room for doubt.

    A direction in which no value has a slope may still hide one under the errors of the sweep. So
    one trial goes far along it, and the other directions must explain the `changes` there.
    """
    centre, gap, eps = state.rows.centre, state.rows.duals.gap, setting.eps
    assert centre.care is not None
    jacobian = state.known.jacobian
    frame = centre.care.frame
    extent = setting.extent(centre.x)
    fun = setting.loss.value(centre.total)
    multipliers = state.rows.multipliers(setting, jacobian.values)
    is_zero = abs(fun) <= 10 * gap
    doubted = _may_be_saddle(setting, best, state, multipliers) & ~is_zero
    doubted |= jnp.all(jacobian.slopes == 0)
    # The terms must describe f, and no lower value may have refuted the gap.
    doubted |= ~(abs(best.point.fun - fun) <= 10 * gap)
    doubted |= has_probed & ~jacobian.explains(changes, frame, eps)

    state = _without_guessed_signs(state, multipliers, is_zero)
    rows = state.rows
    assert rows.care is not None
    failed = state.known.kinked | (state.repeats > _MOST_REPEATS) | (best.nit >= MOST_TICKS)
    failed |= (rows.care.since > _PATIENCE + 3 * len(extent)) | (rows.trial.predicted == jnp.inf)
    ends = (rows.exit == Exit.CONVERGED) | (rows.exit == Exit.IMPRECISE)
    unseen = ~frame.seen & (jnp.diagonal(centre.care.curvature) < eps**0.25) & ~is_zero
    probes = ends & unseen.any() & ~has_probed
    # In float32, single values of f show no more of such a direction than the rows have.
    is_coarse = eps > np.finfo(float).eps and not setting.constraints
    exit = first_of(
        (failed | ~setting.loss.is_convex, Exit.UNSUITED),
        (probes & is_coarse & ~centre.idle.any(), Exit.IMPRECISE),
        (ends & doubted, Exit.UNSUITED),
        (probes, Exit.STAY),
        otherwise=rows.exit,
    )

    ways = frame.directions / largest(frame.directions / extent, 1)[:, None]
    # A variable without any slope may be of any size.
    far = FAR * unseen @ ways + centre.idle * jnp.sqrt(jnp.finfo(extent.dtype).max)
    x = jnp.where(probes, clip(centre.x + far, setting.box), rows.trial.x)
    rows = rows._replace(trial=rows.trial._replace(x=x))
    return state._replace(rows=rows, sweeps=state.sweeps & ~ends), exit
