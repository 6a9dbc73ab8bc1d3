"""Where the line search enters a tick of the bundle method.

The centre of the subproblem stays where it was until the next sweep, even if a trial is lower.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import learning, line_search, subproblem
from dgjax._methods.bundle.line_search import Search, Trial
from dgjax._methods.bundle.sampling import LADDER, Aim, Sample, Slots
from dgjax._methods.bundle.state import State
from dgjax._methods.bundle.subproblem import Answer
from dgjax._numerics.arrays import largest, select, when
from dgjax._numerics.probes import Skipped
from dgjax._phase.tick import Tick
from dgjax._status import Step


def take_in(state: State, tick: Tick) -> tuple[State, Tick, Array]:
    """Learn from a sweep or from a lone trial. Returns the tick as seen from the centre."""
    search, plan = state.search, state.plan
    assert search is not None
    tried = search.active & ~tick.first
    readings = jax.tree.map(lambda rows: rows[tick.probes.swept], tick.readings)
    advanced, goes_on = line_search.after_trial(search, readings, plan.value, plan.shares)

    def after_sweep(_: tuple[State, Array]) -> tuple[State, Array]:
        learnt, step = learning.learn(state, tick)
        assert learnt.search is not None
        return learnt._replace(search=learnt.search.restarted()), step

    searched = state._replace(search=advanced._replace(active=goes_on)), jnp.int32(Step.SEARCH)
    state, step = when(~tried, after_sweep, searched)
    centre = select(tried, (plan.centre, plan.outputs), (tick.best_x, tick.outputs))
    return state, tick.seen_from(*centre), step


def trusted_errors(state: State, errors: Array) -> Array:
    """While the outputs are smooth, the latest sweep is taken as exact and the rest set aside."""
    assert state.search is not None
    smooth = state.search.smoothness.throughout & (state.progress.testing == 0)
    dropped = (np.arange(len(errors)) < len(state.ages)) | (errors == jnp.inf)
    return jnp.where(smooth, jnp.where(dropped, jnp.inf, 0), errors)


def solve(state: State, tick: Tick, errors: Array) -> Answer:
    """The subproblem as the search proposes it. The prediction leaves out the proposal's shift."""
    assert state.search is not None
    cuts, root, _ = state.model
    proposal = state.search.proposal
    stretch, radius, shift = proposal.stretch, proposal.radius, proposal.shift
    scale = jnp.sqrt(stretch)
    shifted = errors - shift[cuts.owners]
    # A search that has ended takes its best trial.
    ended = (state.search.trials > 0) & ~state.search.active
    pivots = jnp.where(ended, 0, subproblem.enough_pivots(len(root)))
    answer = subproblem.solve(
        tick, root * scale, cuts, shifted, state.support, None, pivots, radii=radius * tick.sizes
    )
    return answer._replace(
        step=answer.step * scale,
        predicted=answer.predicted + answer.shares @ shift,
        steepness=answer.steepness / scale,
    )


def choose(
    state: State, tick: Tick, errors: Array, answer: Answer, aim: Aim, truncated: Array
) -> Search:
    """The search, with the step to try next as its latest: the new one, or the best so far."""
    search, (cuts, root, _) = state.search, state.model
    assert search is not None
    tried = search.trials > 0
    stretch = search.proposal.stretch
    way = root @ aim.step
    # The merit may be unbounded where the weights are too small, so no step is stretched there.
    promising = ~tried | ((aim.predicted > 0) & ((stretch <= 1) | ~answer.sells_feasibility))
    active = search.active & (state.progress.testing == 0) & promising
    changes = jax.ops.segment_max(cuts.gradients @ way - errors, cuts.owners, len(tick.outputs))
    trial = Trial.of(aim, stretch, largest(way / tick.sizes), truncated | answer.confined)
    return search._replace(
        active=active,
        modelled=tick.outputs + changes,
        latest=select(tried & ~active, search.best, trial),
    )


def skipped(search: Search, sample: Sample, layout: Slots) -> Skipped:
    """A step that was tried needs no more trials, but for the checks of its sweep."""
    slots = np.arange(layout.trials)
    checks = (slots == len(LADDER) - 1) & sample.checks_noise
    checks |= np.isin(slots, layout.checks) & sample.checks_gradient
    return Skipped(
        search.active, jnp.where(search.active, slots > 0, (search.trials > 0) & ~checks)
    )
