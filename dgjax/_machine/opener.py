"""The first ticks of an episode: calibration, where the method asks for it, then the opening."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine import calibration, opening
from dgjax._machine.calibration import Calibration
from dgjax._machine.opening import Opening, Outcome
from dgjax._machine.state import Scales, State
from dgjax._methods.protocol import Shape
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, select, when
from dgjax._numerics.noise import ROUNDING_LIMIT, change_over_extent, survey, total_change
from dgjax._numerics.probes import Probes, Skipped
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space

# A smaller `tol` asks more of the value, but not of the constraints.
_TIGHTEST_FEASIBILITY = 1e-9
_FEASIBILITY_ULPS = 10
# Of the extent, where no calibration has found better.
_WIDE = 0.05
# A variable near zero is taken to be no larger than so many of its lengths.
_MOST_FLOOR = 100.0


def _origin_nearby(scales: Scales, x: Array) -> Array:
    """A calibration tries it. If f vanishes with x, no run would arrive there by its own steps."""
    return jnp.where(scales.collapsed(x), scales.origin, x)


@dataclasses.dataclass(frozen=True)
class Opener:
    layout: Layout
    shape: Shape
    batch: tuple[int, int]
    calibrates: bool
    repeatable: bool  # f is known to be

    def new_opening(self) -> Opening:
        return opening.begin(self.layout.spacing(), self.shape.dtype)

    def spacing(self, space: Space) -> Array:
        spacing = self.layout.spacing()
        return jnp.asarray(space.restrict(spacing) if self.layout.mixed else spacing[0])

    def new_calibration(
        self, space: Space, state: State, unsized: Any = False
    ) -> Calibration | None:
        """Of the `unsized` variables, x says nothing."""
        if not self.calibrates:
            return None
        x = state.centre.x
        sizes = jnp.where(unsized, 0, jnp.abs(x - state.scales.origin))
        sizes = sizes if space.sized is None else state.extent
        return calibration.begin(x, sizes, random.fold(state.key, -1 - state.nit))

    def _extent(self, space: Space, state: State) -> Array:
        extent = state.extent if state.calibration is None else 10 * state.calibration.lengths
        # Steps of a few ulps would be all rounding.
        ulps = 16 * self.spacing(space) / self.new_opening().width
        return jnp.maximum(extent, ulps * jnp.abs(state.centre.x))

    def wide_lengths(self, space: Space, state: State) -> Array:
        """Moves of the variables that change f by more than its roughness."""
        lengths = _WIDE * state.extent
        if state.calibration is not None:  # which says nothing beside a jump
            lengths = jnp.where(state.episode.jumped, lengths, state.calibration.lengths)
        return jnp.maximum(lengths, state.opening.width * self._extent(space, state))

    def probes(self, space: Space, state: State) -> tuple[Probes, Skipped | None]:
        x, extent = state.centre.x, self._extent(space, state)
        key = random.fold(state.key, -1 - state.nit)
        # A calibration evaluates x again in any case.
        repeats = state.opening.noise > ROUNDING_LIMIT * jnp.abs(state.value)
        repeats &= not (self.calibrates or self.repeatable)
        probes = opening.probes_near(x, extent, state.opening, self.batch, space.box, key, repeats)
        if state.calibration is None:
            return probes, None
        origin = _origin_nearby(state.scales, state.calibration.x)
        calibrating = calibration.probes(state.calibration, self.batch, space.box, origin)
        skipped = state.skipped and Skipped(
            jnp.array(False), jnp.broadcast_to(state.calibrating, self.batch[1])
        )
        if skipped is not None and self.shape.gradients:
            skipped = skipped._replace(steps=jnp.array(False), gradients=jnp.array(True))
        return select(state.calibrating, calibrating, probes.with_paths()), skipped

    def weigh_constraints(self, state: State, outputs: Outputs, tol: Array) -> State:
        """At an opening, weigh the constraints against the slope that f has here."""
        if not self.shape.constraints:
            return state
        at_centre = state.centre.outputs.values
        changes = change_over_extent(state.probes, outputs.values, at_centre, state.opening.width)
        spread = jnp.maximum(changes[0], state.scales.descent)
        if state.calibration is not None:  # at f's own minimiser it has no slope
            spread = jnp.maximum(spread, state.calibration.gain)
        spreads = jnp.maximum(changes[1:], jnp.abs(at_centre[1:]))
        ulps = _FEASIBILITY_ULPS * float(np.max(self.layout.spacing()))
        tol = jnp.maximum(tol, max(ulps, _TIGHTEST_FEASIBILITY))
        penalty = state.penalty.calibrate(opening.unit_for(spread, state.centre.fun), spreads, tol)
        usable = state.surveying & jnp.all(jnp.isfinite(state.penalty.merit(outputs)))
        return state._replace(penalty=select(usable, penalty, state.penalty))

    def assess(
        self, space: Space, state: State, outputs: Outputs, value_before: Array
    ) -> tuple[State, Outcome]:
        """Take in the batch, if it was an opening's. Other ticks pay nothing for this."""

        def learnt(state: State) -> tuple[Any, ...]:
            return state.opening, state.scales, state.episode, state.calibration

        def take_in(_: Any) -> Any:
            assessed, outcome = self._assess(space, state, outputs, value_before)
            return learnt(assessed), outcome

        nothing = learnt(state), Outcome.nothing(value_before.dtype)
        due = state.opening.active & ~state.idle
        (opened, scales, episode, held), outcome = when(due, take_in, nothing)
        return state._replace(
            opening=opened, scales=scales, episode=episode, calibration=held
        ), outcome

    def _assess(
        self, space: Space, state: State, outputs: Outputs, value_before: Array
    ) -> tuple[State, Outcome]:
        values, own = state.penalty.merit(outputs), outputs.pieces.max(axis=1)
        finite, level = jnp.all(jnp.isfinite(values)), jnp.array(False)
        if self.shape.constraints:  # whose penalty would hide a plateau of f
            level = jnp.all(own == own[0])
            alone = (level | state.opening.quantised) & state.penalty.feasible(state.centre.outputs)
            values = jnp.where(alone, own, values)
        spread = total_change(state.probes, values) / state.opening.width
        unit, terms = opening.unit_for(spread, state.value), jnp.zeros_like(spread)
        if self.batch[0]:
            terms = unit * norm(state.probes.quotients(values / unit)[0] * state.centre.x)
        terms = jnp.abs(state.value) + spread + terms + state.scales.descent
        seen, extent = survey(state.probes, values, value_before), self._extent(space, state)
        assessed, outcome = opening.assess(
            state.opening, state.surveying, seen, finite, extent, terms
        )
        scales = state.scales._replace(unit=unit, noise=assessed.noise, magnitude=terms)
        episode = state.episode._replace(start=state.value, level=level)
        scales, episode = select(outcome.resolved, (scales, episode), (state.scales, state.episode))
        state = state._replace(opening=assessed, scales=scales, episode=episode)
        return self._calibrate(space, state, outputs, outcome), outcome

    def _calibrate(self, space: Space, state: State, outputs: Outputs, outcome: Outcome) -> State:
        held, probes, scales = state.calibration, state.probes, state.scales
        if held is None:
            return state
        lowest, before = state.centre.x if space.sized is None else None, held.x
        # Near the origin, a fall from far away is no measure of what is left of f.
        fall = jnp.where(scales.collapsed(before).all(), 0, scales.fall)
        probed = calibration.advance(held, probes, outputs, self.spacing(space), fall, lowest)
        weights = (state.penalty.weights / state.penalty.boost)[None]
        values = jnp.concatenate([outputs.pieces, weights * outputs.constraints], axis=1)
        limited = calibration.limited_by(held, probes.quotients(values)[0])
        # A black box's lengths are too rough to go unrestrained, even between bounds.
        box = space.box if self.shape.pieces > 1 else None
        limited = limited._replace(lengths=calibration.pooled_lengths(limited, box))
        held = select(held.active, probed, select(outcome.resolved, limited, held))
        origin = _origin_nearby(scales, before)
        arrived = state.calibrating & jnp.all(state.centre.x == origin) & jnp.any(origin != before)
        scales = scales.reaching(jnp.max(held.lengths))
        if space.sized is None:
            floor = jnp.minimum(scales.floor, _MOST_FLOOR * held.lengths)
            scales = scales._replace(floor=jnp.where(outcome.resolved, floor, scales.floor))
        fresh = self.new_calibration(space, state)
        return state._replace(calibration=select(arrived, fresh, held), scales=scales)
