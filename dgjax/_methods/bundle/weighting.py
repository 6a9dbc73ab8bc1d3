"""The penalty's weights, set from the subproblem's multipliers as in SQP (Powell, 1978).

The penalty max(0, w c) is exact once sum(multiplier / w) < 1, and far larger weights make a curved
constraint reject every long step. So they are kept at twice what is needed, and rise or fall with
the multipliers. Only the part of those that balances f may raise them. The rest balances the
metric, which learns from the weighted constraints, so the two would drive each other up.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.state import State
from dgjax._methods.bundle.subproblem import ELASTIC_PRICE, Answer
from dgjax._numerics.arrays import divide, norm
from dgjax._phase.tick import Readings, Reweighting, Tick

_MARGIN = 2.0
# In one sweep, all weights together fall by at most this, and each one by as much again.
_FALL = 0.3
# Multipliers make a weighted constraint at most this many times as steep as f.
_STEEPEST = 6.0
# Unless the penalty is this many times the predicted decrease: the run is settling infeasible.
_SETTLING = 30.0


def from_multipliers(tick: Tick, state: State, answer: Answer) -> Reweighting:
    cuts, constraints = state.model.cuts, tick.best.constraints
    shares = answer.shares[-len(constraints) :]
    pull = jnp.where(cuts.owners > 0, answer.weights, 0) @ answer.vectors[: len(cuts.owners)]
    against_f = jnp.clip(1 + divide(answer.step @ pull, pull @ pull), 0, 1)
    unrelieved = jnp.clip(1 - divide(answer.relief, tick.best.penalty, 1.0), 0, 1)
    total = jnp.sum(shares)
    needed = (_MARGIN + (ELASTIC_PRICE - _MARGIN) * unrelieved) * against_f * total
    settling = tick.best.penalty > _SETTLING * answer.predicted
    needed = jnp.where(settling, needed, jnp.minimum(needed, _most_rise(tick, cuts, answer)))
    overall = jnp.maximum(needed, jnp.clip(_MARGIN * total, unrelieved, 1))
    overall = jnp.where(
        total > 0, jnp.clip(overall, _FALL, jnp.minimum(ELASTIC_PRICE, tick.headroom)), 1
    )

    # A constraint that has become steeper than the active ones is brought back into line.
    slopes = norm(cuts.gradients[-len(constraints) :] * tick.sizes[None])
    slopes = jnp.maximum(slopes, jnp.where(jnp.isfinite(constraints), abs(constraints), 0))
    balance = divide(divide(shares @ slopes, total, jnp.inf), slopes, 1.0)
    # Not once the weights are nearly at their limit: if the constraints cannot all be met, that
    # would move the least merit for ever.
    balance = jnp.where(settling & (tick.headroom < ELASTIC_PRICE), 1, balance)
    return Reweighting(overall * jnp.clip(balance, _FALL, 1), overall)


def _most_rise(tick: Tick, cuts: Cuts, answer: Answer) -> Array:
    """Cuts from both sides of abs(h) cancel, so their multipliers would never stop asking."""
    slopes = jnp.where(cuts.values > -jnp.inf, norm(cuts.gradients * tick.sizes[None]), 0)
    of_f = answer.weights @ jnp.where(cuts.owners == 0, slopes, 0)
    steepest = jax.ops.segment_max(slopes, cuts.owners, len(answer.shares))[1:]
    shares = answer.shares[1:]
    return _STEEPEST * divide(of_f * jnp.sum(shares), shares @ jnp.maximum(steepest, 0), jnp.inf)


def prediction(answer: Answer, tick: Tick, factors: Reweighting) -> Array:
    """For the same step under the new weights."""
    penalty = jnp.max(tick.best.constraints * factors.each, initial=0.0)
    gain = jnp.maximum(answer.relief, 0) * (divide(penalty, tick.best.penalty, 1.0) - 1)
    return jnp.maximum(answer.predicted + gain, answer.step @ answer.step)


def applied(state: State, factors: Reweighting) -> State:
    """The state, as if the constraints had had the new weights all along."""
    (cuts, _, _), plan, search = state.model, state.plan, state.search
    assert search is not None
    per_output = jnp.pad(factors.each, (1, 0), constant_values=1)
    per_row = per_output[cuts.owners]
    outputs = plan.outputs * per_output
    in_units_of_f = ("values", "changes", "slope_errors", "least_errors")
    cuts = cuts._replace(
        gradients=cuts.gradients * per_row[:, None],
        **{name: getattr(cuts, name) * per_row for name in in_units_of_f},
    )
    value = Readings.of(outputs).value
    return state._replace(
        model=state.model._replace(cuts=cuts),
        plan=plan._replace(value=value, outputs=outputs, shares=plan.shares / per_output),
        progress=state.progress._replace(mark=state.progress.mark + value - plan.value),
        search=search._replace(modelled=search.modelled * per_output),
    )


def unchanged(factors: Reweighting) -> Reweighting:
    return jax.tree.map(jnp.ones_like, factors)
