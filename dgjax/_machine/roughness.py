"""What shows that f is rough, and whether the next episode must smooth it."""

import jax.numpy as jnp

from dgjax._machine.opening import Outcome
from dgjax._machine.state import State
from dgjax._numerics.arrays import largest, select
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._space.objective import Outputs

# A calibration's probes change f by about this share of those terms.
_CHANGE_OF_TERMS = 0.05
# Noise under this share of a calibration's gain leaves a method room for an episode of its own.
_SLIGHT = 1e-4


def note_repeat(state: State, outputs: Outputs) -> State:
    """Some of an opening's batches begin at the centre, and so evaluate it again."""
    assert state.roughness is not None
    before = state.centre.outputs.values
    changes = outputs.values - before[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    terms = jnp.abs(before) + largest(changes, axis=0) / _CHANGE_OF_TERMS
    differs = jnp.abs(changes[0]) > REORDERING_ULPS * jnp.finfo(terms.dtype).eps * terms
    again = state.opening.active & jnp.all(state.probes.point(jnp.int32(0)) == state.centre.x)
    seen = state.penalty.size(jnp.where(differs, changes[0], 0))
    scatter = jnp.where(again & (seen > 0), seen, state.roughness.scatter)
    return state._replace(roughness=state.roughness._replace(scatter=scatter))


def after_opening(state: State, outcome: Outcome, bears_roughness: bool) -> State:
    """Hand the episode over to smoothing, if the opening and the last episode call for that.

    A method that `bears_roughness` needs it only to average random noise.
    """
    roughness, episode = state.roughness, state.episode
    assert roughness is not None
    # A kink can pass for noise in one opening, but hardly in two.
    again = episode.doubted & (outcome.noisy | state.is_random)
    repeatable = outcome.coarse | again | episode.jumped
    random = outcome.coarse | outcome.resolved
    if state.calibration is not None:
        random = roughness.scatter > _SLIGHT * state.calibration.gain
    begins = outcome.surveyed & (state.is_random & random | repeatable & (not bears_roughness))
    rough = outcome.surveyed & repeatable
    cleared = outcome.resolved & ~repeatable & (episode.jump == 0)
    found = roughness._replace(
        level=jnp.where(rough, jnp.maximum(state.opening.noise, episode.jump), 0),
        stepped=rough & state.opening.quantised & ~state.at_wall,
    )
    roughness = select(rough | cleared, found, roughness)
    if (gradients := state.gradients) is not None:  # those of a staircase are zero
        failed = gradients.failed | (begins & roughness.stepped & ~state.is_random)
        state = state._replace(gradients=gradients._replace(failed=failed))
    return state._replace(roughness=roughness, episode=episode._replace(smoothing=begins))
