"""The first half of a tick: the bundle method takes in the tangents' values as its pieces."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import iteration, scouting
from dgjax._methods.bundle import state as bundles
from dgjax._methods.bundle.iteration import Stock
from dgjax._methods.composite.linear import Linear
from dgjax._methods.composite.state import State, style
from dgjax._methods.composite.tangents import Tangents
from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import select, when


def take_in(state: State, tick: Tick) -> tuple[State, Stock, Array]:
    """Also returns how far the inner values of a lone trial lay from their model."""
    before, inner, at_best = state.bundle, tick.readings.inner, tick.best.inner
    assert before.search and tick.outer and inner is not None and at_best is not None
    swept, count = tick.opening | ~before.search.scouting, tick.probes.swept
    missed = inner[count] - state.tangents.centre - before.plan.way @ state.linear.jacobian
    finite, own = swept & tick.finite_sweeps[0], style(tick.given is not None)
    values, slopes = tick.readings.pieces[:, 0], tick.outer.tangent(inner[0])[1]

    def after_sweep(held: Tangents) -> Tangents:
        held = held.without(tick.opening).moved(at_best)
        return held.put(jnp.where(finite, 0, len(held.levels)), inner[0], values[0], slopes)

    tangents = when(swept, after_sweep, state.tangents)
    points = jnp.concatenate([inner, at_best[None]]), jnp.append(values, tick.best.pieces)
    convex = state.convex & ~tangents.any_above(*points)
    tangents = tangents.without(~convex)
    # Along the sweep, f is replaced by its tangent, which crosses no kink of the outer function.
    tangent = values[0] + (inner - inner[:1]) @ slopes
    nearby = np.arange(len(values)) < count
    nearby[count:] = np.isin(range(own.trials), own.check_slots)
    replaced = convex & finite & jnp.isfinite(tangent) & nearby
    readings = tick.readings._replace(pieces=jnp.where(replaced, tangent, values)[:, None])
    best = tangents.as_pieces(tick.best)
    best = best._replace(pieces=jnp.minimum(best.pieces, best.pieces[0]))
    pieced = tick._replace(readings=tangents.as_pieces(readings), best=best)
    if (given := tick.given) is not None:
        assert given.inner is not None
        rows = tangents.slopes.at[0].set(slopes) @ given.inner.T
        outputs = jnp.concatenate([rows[None], given.outputs], axis=1)
        pieced = pieced._replace(given=given._replace(outputs=outputs))

    bundle, seen, step = scouting.take_in(before, pieced, own)
    bundle = _with_cuts_of_f(bundle, len(best.pieces), state.convex & ~convex)
    stock = iteration.take_stock(bundle, seen, step, own)
    order = before.sample.order
    if order is not None:
        order = jnp.where(tick.opening, np.arange(len(order), dtype=np.int32), order)
    believed = None
    if given is not None and (audit := bundle.audit) is not None:
        believed = given.present & ~audit.sweeps
        finite &= believed | ~given.alone
    linear = when(
        finite & convex,
        lambda _: Linear.of(tick, order, slopes, stock.goal.size, believed),
        state.linear,
    )
    state = State(stock.state, tangents, linear, state.region, convex)
    return *_in_model_phase(state, stock, before, swept, missed), missed


def _with_cuts_of_f(bundle: bundles.State, pieces: int, refuted: Array) -> bundles.State:
    """A slot will get another tangent, so a remembered cut belongs to f itself."""
    cuts = bundle.model.cuts
    remembered = (jnp.arange(len(cuts.owners)) < len(bundle.ages)) & (cuts.owners < pieces)
    cuts = cuts._replace(owners=jnp.where(remembered, 0, cuts.owners))
    return bundle._replace(model=bundle.model._replace(cuts=cuts.without(remembered & refuted)))


def _in_model_phase(
    state: State, stock: Stock, before: bundles.State, swept: Array, missed: Array
) -> tuple[State, Stock]:
    """The trust region overrules the bundle method's search, and its memory is dropped."""
    bundle, tick, linear = stock.state, stock.tick, state.linear
    assert bundle.search and before.search
    fall = before.plan.value - tick.best.value
    region, search = select(
        swept,
        (
            state.region.after_sweep(tick, linear, fall, stock.goal.size),
            bundle.search._replace(scouting=jnp.array(True)),
        ),
        state.region.after_trial(bundle.search, before.search.proposal.corrects, linear, missed),
    )
    active = region.active & state.convex
    search = search._replace(
        proposal=search.proposal._replace(
            stretch=jnp.ones_like(fall), radius=jnp.full_like(fall, jnp.inf)
        ),
        smoothness=search.smoothness._replace(roughness=0 * search.smoothness.roughness),
    )
    cuts = bundle.model.cuts
    cuts = cuts.without(active & (np.arange(len(cuts.owners)) < len(bundle.ages)))
    bundle = bundle._replace(
        model=bundle.model._replace(cuts=cuts), search=select(active, search, bundle.search)
    )
    errors = jnp.where(active, scouting.trusted_errors(bundle, stock.errors), stock.errors)
    state = state._replace(bundle=bundle, region=region._replace(active=active))
    return state, stock._replace(state=bundle, errors=errors)
