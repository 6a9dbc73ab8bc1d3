"""The method's phase: what a `Method` is told in its own units, and what is kept of its report."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._machine.penalty import outside
from dgjax._machine.phases.protocol import Batch, Outcome, Request, Setup
from dgjax._machine.shared import Gradients, Shared
from dgjax._machine.transitions import Exit
from dgjax._methods.protocol import Given, Pieces, Report, Secants, Tick, Verdict, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import largest, norm, select
from dgjax._space.space import Space
from dgjax._status import Step

# The slope outside the box, relative to that of f: above 1 keeps a convex f convex.
_BOX_SLOPE = 2.0
# A move is long if it changes some variable by this share of its size.
_LONG = 0.1
# A variable has grown once its extent is this many times the least.
_GROWN = 10.0


def init(setup: Setup, space: Space, shared: Shared) -> Any:
    """Once in a run. A method decides for itself what to keep from one attempt to the next."""
    return setup.method._init(setup.shape)


def step(
    setup: Setup, space: Space, shared: Shared, own: Any, batch: Batch, first: Array
) -> tuple[Shared, Any, Outcome, Request]:
    """The `first` batch of an attempt is the survey's."""
    if (least := setup.method._least_fall(own)) is not None:
        kept = batch.before._replace(nit=shared.nit, nfev=shared.nfev)
        shared = select(_is_drawn(batch.before, shared, least) & ~first, kept, shared)
    tick = _tick(setup, space, shared, batch, first)
    own, report = setup.method._tell(own, tick)
    broken = ~jnp.isfinite(sum(jnp.sum(0 * part) for part in jax.tree.leaves(report.probes)))
    shared = _with_report(setup, shared, batch, report, first, broken)
    if tick.given is not None and shared.gradients is not None:
        taken = shared.gradients.taken + jnp.where(tick.given.present, setup.batch[0], 0)
        failed = shared.gradients.failed | report.distrusts
        shared = shared._replace(gradients=Gradients(taken.astype(jnp.int32), failed))

    unit = shared.precision.unit
    verdict = first_of((broken, Verdict.STUCK), (first, Verdict.CONTINUE), otherwise=report.verdict)
    restarts = _has_outgrown_unit(shared) | shared.has_strayed
    exit = first_of((restarts, Exit.RESTART), otherwise=Exit.STAY)
    outcome = Outcome(exit, verdict, report.gap * unit, report.jump * unit, 0 * unit)
    request = Request(report.probes, report.skipped or setup.without_gradients())
    return shared, own, outcome, request


def _is_drawn(before: Shared, after: Shared, least: Array) -> Array:
    """Gains that do not matter must not draw x out along a direction in which f is flat."""
    assert before.lengths is not None
    sizes = jnp.maximum(before.extent, 10 * before.lengths.each)
    moves, fall = abs(after.centre.x - before.centre.x) / sizes, before.value - after.value
    # A variable without influence has no reason to move at all.
    moved = largest(
        jnp.where(before.lengths.rises == 0, jnp.maximum(moves, jnp.sign(moves)), moves)
    )
    return (moved > _LONG) & (fall <= jnp.maximum(moved, 1) * least * before.precision.unit)


def _has_outgrown_unit(shared: Shared) -> Array:
    """A new unit keeps the squares of slopes within range, when f changes by many orders."""
    size = jnp.abs(shared.value) + shared.scales.descent
    span = float(jnp.finfo(size.dtype).eps) ** 1.5
    return (size * span > shared.precision.magnitude) | (size < span * abs(shared.attempts.start))


def _pieces(batch: Batch, unit: Array) -> Pieces:
    values = batch.outputs.pieces
    swept, trials = batch.probes.split(values)
    top = jax.lax.argmax(swept[:, 0], 1, jnp.int32)
    followed = jnp.concatenate([top.repeat(swept.shape[1]), top[:1].repeat(len(trials))])
    own = jnp.take_along_axis(values, followed[:, None], axis=1)[:, 0]
    return Pieces(top, jnp.where(own > -jnp.inf, own, values.max(axis=1)) / unit, values.shape[1])


def _given(shared: Shared, batch: Batch, pieces: Pieces | None) -> Given | None:
    if (jacobians := batch.jacobians) is None:
        return None
    assert batch.skipped and batch.skipped.steps is not None
    assert batch.skipped.gradients is not None
    if pieces is not None:
        top = jnp.take_along_axis(jacobians, pieces.top[:, None, None], axis=1)
        jacobians = jnp.concatenate([top, jacobians[:, pieces.total :]], axis=1)
    weights = jnp.pad(shared.penalty.weights, (1, 0), constant_values=1)
    outputs, present = jacobians * weights[None, :, None], ~batch.skipped.gradients
    return Given(outputs / shared.precision.unit, present, present & batch.skipped.steps)


def _tick(setup: Setup, space: Space, shared: Shared, batch: Batch, first: Array) -> Tick:
    scales, unit, extent, tol = shared.scales, shared.precision.unit, shared.extent, batch.tol
    lengths, gain, secants = extent, jnp.zeros_like(tol), None
    if (found := shared.lengths) is not None:
        lengths, gain = found.each, found.gain / unit
        fall = found.fall + shared.attempts.start - shared.value
        secants = Secants(found.rises / unit, found.steps, fall < found.rises.sum() / 10)
    readings = shared.penalty.readings(batch.outputs, unit)
    if space.box is not None and batch.probes.paths is None:
        distance = outside(batch.probes, space.box, extent)
        readings = readings._replace(value=readings.value + _BOX_SLOPE * distance)
    pieces = _pieces(batch, unit) if setup.method._sees_pieces else None
    vanishing = abs(shared.value) <= tol * scales.descent
    return Tick(
        probes=batch.probes,
        readings=readings,
        first=first,
        best_x=shared.centre.x,
        best=shared.penalty.readings(shared.centre.outputs, unit),
        box=space.box,
        origin=scales.origin,
        extent=extent,
        lengths=lengths,
        gain=gain,
        secants=secants,
        descent=scales.descent / unit,
        collapsed=vanishing & scales.collapsed(shared.centre.x).all(),
        noise=shared.precision.noise_model(setup.spacing(space)),
        cancellation=shared.precision.cancellation / unit,
        tol=tol,
        unit=unit,
        key=random.fold(shared.key, shared.nit),
        headroom=shared.penalty.headroom,
        given=_given(shared, batch, pieces),
        pieces=pieces,
        grown=extent > _GROWN * scales.floor,
    )


def _with_report(
    setup: Setup, shared: Shared, batch: Batch, report: Report, first: Array, broken: Array
) -> Shared:
    """Take over the certificate, in the user's units of f, and the penalty's new weights."""
    unit, penalty, held = shared.precision.unit, shared.penalty, shared.certificate
    certificate = report.certificate._replace(gradient=report.certificate.gradient * unit)
    if certificate.multipliers is not None:
        certificate = certificate._replace(multipliers=certificate.multipliers * penalty.weights)
    # A survey's one gradient is a poorer certificate than the last attempt's.
    keep = broken | (first & (held.radius < jnp.inf))
    keep |= batch.skipped is not None and batch.skipped.sweeps
    if certificate.multipliers is not None or certificate.weights is not None:
        # A long test stretches the metric, until the QP no longer resolves the multipliers.
        old, new = (norm(c.gradient / unit * shared.extent) for c in (held, certificate))
        keep |= report.retested & (old < new)
    certificate = select(keep, held, certificate)
    if (cuts := report.certificate.cuts) is not None:
        factors = jnp.pad(penalty.weights, (setup.shape.pieces, 0), constant_values=1)
        cuts = cuts._replace(weights=cuts.weights * factors[cuts.owners], gain=cuts.gain * unit)
        certificate = certificate._replace(cuts=select(report.gap < jnp.inf, cuts, held.cuts))
    if report.reweighting is not None:
        renewed = penalty.reweighted(report.reweighting)._replace(tie=report.negligible * unit)
        penalty = select(broken, penalty, renewed)
    step = first_of((first, Step.OPENING), otherwise=report.step)
    return shared._replace(step=step, certificate=certificate, penalty=penalty)
