"""What a method is told and what is taken from its report, between the user's units and its own."""

import jax.numpy as jnp
from jax import Array

from dgjax._machine.penalty import outside
from dgjax._machine.state import State
from dgjax._methods.protocol import Given, Report, Secants, Shape, Tick, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, select
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Step

# The slope outside the box, relative to that of f: above 1 keeps a convex f convex.
_BOX_SLOPE = 2.0


def through_outer(space: Space, inner: Array, jacobians: Array) -> Array:
    """From the Jacobians of a Composite's inner values to the gradients of its total."""
    own, constraints = jnp.split(jacobians, [len(inner)], axis=1)
    total = jnp.einsum("m,smn->sn", space.outer.subgradient(inner), own)
    return jnp.concatenate([total[:, None], constraints], axis=1)


def given(state: State, jacobians: Array) -> Given:
    assert state.skipped and state.skipped.steps is not None
    assert state.skipped.gradients is not None
    weights = state.penalty.weights
    weights = jnp.pad(weights, (jacobians.shape[1] - len(weights), 0), constant_values=1)
    outputs, present = jacobians * weights[None, :, None], ~state.skipped.gradients
    return Given(outputs / state.scales.unit, present, present & state.skipped.steps)


def tick(
    space: Space, state: State, outputs: Outputs, was_opening: Array, spacing: Array, tol: Array
) -> Tick:
    scales, lengths, gain, secants = state.scales, state.extent, jnp.zeros_like(tol), None
    if (calibration := state.calibration) is not None:
        lengths, gain = calibration.lengths, calibration.gain / scales.unit
        rises = jnp.where(calibration.steps == 0, 0, abs(calibration.last_changes))
        rises = jnp.where(rises < jnp.inf, rises, 0)
        fall = calibration.best_fall + state.episode.start - state.value
        secants = Secants(rises / scales.unit, abs(calibration.last_steps), fall < rises.sum() / 10)
    readings = state.penalty.readings(outputs, scales.unit)
    if space.box is not None and state.probes.paths is None:
        distance = outside(state.probes, space.box, state.extent)
        readings = readings._replace(value=readings.value + _BOX_SLOPE * distance)
    return Tick(
        probes=state.probes,
        readings=readings,
        opening=was_opening,
        ignored=state.opening.active,
        best_x=state.centre.x,
        best=state.penalty.readings(state.centre.outputs, scales.unit),
        box=space.box,
        origin=scales.origin,
        extent=state.extent,
        lengths=lengths,
        gain=gain,
        secants=secants,
        descent=scales.descent / scales.unit,
        collapsed=(abs(state.value) <= tol * scales.descent)
        & scales.collapsed(state.centre.x).all(),
        noise=scales.noise_model(spacing),
        hidden=state.rounding / scales.unit,
        tol=tol,
        unit=scales.unit,
        key=random.fold(state.key, state.nit),
        headroom=state.penalty.headroom,
    )


def adopt(shape: Shape, state: State, report: Report, was_opening: Array, broken: Array) -> State:
    """Take over the certificate, in the user's units of f, and the penalty's new weights."""
    certificate, ignored = report.certificate, state.opening.active | broken
    certificate = certificate._replace(gradient=certificate.gradient * state.scales.unit)
    if certificate.multipliers is not None:
        multipliers = certificate.multipliers * state.penalty.weights
        certificate = certificate._replace(multipliers=multipliers)
    # An opening's one gradient is a poorer certificate than the last episode's.
    keep = ignored | (was_opening & (state.certificate.radius < jnp.inf))
    keep |= state.skipped is not None and state.skipped.sweeps
    if certificate.multipliers is not None or certificate.weights is not None:
        # A long test stretches the metric, until the QP no longer resolves the multipliers.
        old, new = (
            norm(c.gradient / state.scales.unit * state.extent)
            for c in (state.certificate, certificate)
        )
        keep |= report.retested & (old < new)
    penalty = state.penalty
    if report.reweighting is not None:
        tie = report.negligible * state.scales.unit
        renewed = penalty.reweighted(report.reweighting)._replace(tie=tie)
        penalty = select(ignored, penalty, renewed)
    certificate = select(keep, state.certificate, certificate)
    if (cuts := report.certificate.cuts) is not None:
        factors = jnp.pad(state.penalty.weights, (shape.pieces, 0), constant_values=1)
        weights = cuts.weights * factors[cuts.owners]
        cuts = cuts._replace(weights=weights, gain=cuts.gain * state.scales.unit)
        cuts = select(report.gap < jnp.inf, cuts, state.certificate.cuts)
        certificate = certificate._replace(cuts=cuts)
    return state._replace(
        step=first_of((was_opening, Step.OPENING), otherwise=report.step),
        certificate=certificate,
        penalty=penalty,
    )
