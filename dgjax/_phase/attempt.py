"""The method's phase: one attempt, from the survey's batch to a verdict.

A `Method` is told each batch in its own units, as a `Tick`, and answers with a `Report`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import first_of, instead, largest, norm, select
from dgjax._numerics.probes import Probes, Skipped
from dgjax._phase.best import Best
from dgjax._phase.penalty import outside
from dgjax._phase.protocol import Exit, Problem, Request, Role, Setup, Values
from dgjax._phase.tick import Given, Pieces, Report, Secants, Tick, Verdict
from dgjax._phase.verdict import Outcome, judge
from dgjax._status import Step
from dgjax._types import PyTree

# The slope outside the box, relative to that of f: above 1 keeps a convex f convex.
_BOX_SLOPE = 2.0
# A move is long if it changes some variable by this share of its size.
_LONG = 0.1
# A variable has grown once its extent is this many times the least.
_GROWN = 10.0


class Attempt(NamedTuple):
    own: PyTree  # the method's state
    request: Request
    first: Array  # the request is the survey's last


class Method(abc.ABC):
    """A phase with its settings. Subclasses are frozen dataclasses, so they can key a cache."""

    role = Role.METHOD
    name: ClassVar[str]
    # It gets calibrated lengths, sweeps along `Probes.paths`, and watches the noise itself.
    learns_metric: ClassVar[bool] = False
    kept: ClassVar[tuple[str, ...]]  # the fields of its state that outlast an attempt

    @abc.abstractmethod
    def batch(self, setup: Setup) -> tuple[int, int]:
        """Sweeps and trials per tick: at least two trials, or four without a sweep."""

    @abc.abstractmethod
    def blank(self, setup: Setup) -> Any:
        """Its state before the first attempt, as a NamedTuple."""

    @abc.abstractmethod
    def step(self, state: PyTree, tick: Tick) -> tuple[Any, Report]:
        """Learn from one batch and choose the next."""

    def least_fall(self, state: PyTree) -> Array | None:
        """The fall that is worth moving x by its own size, if it may probe far where f is flat."""
        return None

    def memory_of(self, state: PyTree) -> dict[str, Any]:
        return {name: getattr(state, name) for name in self.kept}

    def blank_probes(self, setup: Setup) -> Probes:
        bases, trials = (jnp.zeros((count, setup.n), setup.dtype) for count in self.batch(setup))
        return Probes(bases, bases, trials)

    def init(self, problem: Problem, best: Best) -> Attempt:
        setup, probes = problem.setup, best.surveyed[0]
        request = Request(probes.with_paths() if self.learns_metric else probes)
        if self.learns_metric and (setup.constraints or setup.gradients):
            request = request._replace(skipped=Skipped.nothing(len(probes.trials)))
        if self.learns_metric and setup.gradients:
            request = request._replace(slopes=jnp.array(False))
        return Attempt(self.blank(setup)._replace(**best.memory), request, jnp.array(True))

    def ask(self, problem: Problem, best: Best, state: Attempt) -> Request:
        setup = problem.setup
        _, request, first = state
        jacobians = None
        if self.learns_metric and setup.gradients:
            jacobians = jnp.zeros((len(request.sites), setup.jacobian_rows, setup.n), setup.dtype)
        return request._replace(
            slopes=jacobians is not None and request.slopes,
            known=(first, Values(best.surveyed[1], jacobians)),
        )

    def tell(
        self, problem: Problem, best: Best, state: Attempt, request: Request, values: Values
    ) -> tuple[Best, Attempt, Array]:
        before, first = best, state.first
        best = before.after(request.probes, values.outputs, problem.space.box)
        least = self.least_fall(state.own)
        # The survey has taken in the first batch already.
        best = select(first | (least is not None and _is_drawn(before, best, least)), before, best)
        own, report = self.step(state.own, _tick(problem, best, request, values, first))
        broken = ~jnp.isfinite(sum(jnp.sum(0 * part) for part in jax.tree.leaves(report.probes)))
        best = _with_report(problem.setup, best, request, report, first, broken)
        best = best._replace(memory=self.memory_of(own))

        unit = best.precision.unit
        verdict = first_of(
            (broken, Verdict.STUCK), (first, Verdict.CONTINUE), otherwise=report.verdict
        )
        restarts = _has_outgrown_unit(best) | best.has_strayed
        exit = first_of((restarts, Exit.RESTART), otherwise=Exit.STAY)
        outcome = Outcome(exit, verdict, report.gap * unit, report.jump * unit)
        best, exit = instead(
            restarts | (verdict != Verdict.CONTINUE),
            lambda: judge(problem, best, outcome),
            (best, exit),
        )
        request = Request(problem.rounded(report.probes), report.skipped, report.slopes)
        return best, Attempt(own, request, jnp.array(False)), exit


def _is_drawn(before: Best, after: Best, least: Array) -> Array:
    """Gains that do not matter must not draw x out along a direction in which f is flat."""
    assert before.lengths is not None
    sizes = jnp.maximum(before.extent, 10 * before.lengths.each)
    moves = abs(after.centre.x - before.centre.x) / sizes
    fall = before.value - after.value
    # A variable without influence has no reason to move at all.
    moved = largest(
        jnp.where(before.lengths.rises == 0, jnp.maximum(moves, jnp.sign(moves)), moves)
    )
    return (moved > _LONG) & (fall <= jnp.maximum(moved, 1) * least * before.precision.unit)


def _has_outgrown_unit(best: Best) -> Array:
    """A new unit keeps the squares of slopes within range, when f changes by many orders."""
    size = abs(best.value) + best.scales.descent
    span = float(jnp.finfo(size.dtype).eps) ** 1.5
    return (size * span > best.precision.magnitude) | (size < span * abs(best.attempts.start))


def _pieces(probes: Probes, values: Array, unit: Array) -> Pieces:
    swept, trials = probes.split(values)
    top = jax.lax.argmax(swept[:, 0], 1, jnp.int32)
    followed = jnp.concatenate([top.repeat(swept.shape[1]), top[:1].repeat(len(trials))])
    own = jnp.take_along_axis(values, followed[:, None], axis=1)[:, 0]
    return Pieces(top, jnp.where(own > -jnp.inf, own, values.max(axis=1)) / unit, values.shape[1])


def _given(
    problem: Problem, best: Best, request: Request, values: Values, pieces: Pieces | None
) -> Given | None:
    if (jacobians := values.jacobians) is None:
        return None
    assert request.skipped is not None
    if inner := problem.setup.inner:  # The chain rule gives the gradients of a Composite's total.
        slopes = jax.grad(problem.space.outer.value)(values.outputs.inner[0])
        total = jnp.einsum("m,smn->sn", slopes, jacobians[:, :inner])
        jacobians = jnp.concatenate([total[:, None], jacobians[:, inner:]], axis=1)
    if pieces is not None:
        top = jnp.take_along_axis(jacobians, pieces.top[:, None, None], axis=1)
        jacobians = jnp.concatenate([top, jacobians[:, pieces.total :]], axis=1)
    weights = jnp.pad(best.penalty.weights, (1, 0), constant_values=1)
    outputs = jacobians * weights[None, :, None]
    present = jnp.asarray(request.slopes)
    return Given(outputs / best.precision.unit, present, present & request.skipped.steps)


def _tick(problem: Problem, best: Best, request: Request, values: Values, first: Array) -> Tick:
    """The batch as a method sees it: in its unit, with the penalty and the box folded into f."""
    space, probes, outputs = problem.space, request.probes, values.outputs
    scales, unit, extent, tol = best.scales, best.precision.unit, best.extent, problem.tol
    lengths = extent
    gain = jnp.zeros_like(tol)
    secants = None
    if (found := best.lengths) is not None:
        lengths = found.each
        gain = found.gain / unit
        fall = found.fall + best.attempts.start - best.value
        secants = Secants(found.rises / unit, found.steps, fall < found.rises.sum() / 10)
    readings = best.penalty.readings(outputs, unit)
    if space.box is not None and probes.paths is None:
        distance = outside(probes, space.box, extent)
        readings = readings._replace(value=readings.value + _BOX_SLOPE * distance)
    pieces = _pieces(probes, outputs.pieces, unit) if problem.setup.weighs else None
    vanishing = abs(best.value) <= tol * scales.descent
    return Tick(
        probes=probes,
        readings=readings,
        first=first,
        best_x=best.centre.x,
        best=best.penalty.readings(best.centre.outputs, unit),
        box=space.box,
        origin=scales.origin,
        extent=extent,
        lengths=lengths,
        gain=gain,
        secants=secants,
        descent=scales.descent / unit,
        collapsed=vanishing & scales.collapsed(best.centre.x).all(),
        noise=best.precision.noise_model(problem.spacing),
        cancellation=best.precision.cancellation / unit,
        tol=tol,
        unit=unit,
        key=best.key(best.nit),
        headroom=best.penalty.headroom,
        given=_given(problem, best, request, values, pieces),
        pieces=pieces,
        grown=extent > _GROWN * scales.floor,
    )


def _with_report(
    setup: Setup, best: Best, request: Request, report: Report, first: Array, broken: Array
) -> Best:
    """Take over the certificate, in the user's units of f, and the penalty's new weights."""
    unit, penalty, held = best.precision.unit, best.penalty, best.certificate
    certificate = report.certificate._replace(gradient=report.certificate.gradient * unit)
    if certificate.multipliers is not None:
        certificate = certificate._replace(multipliers=certificate.multipliers * penalty.weights)
    # A survey's one gradient is a poorer certificate than the last attempt's.
    keep = broken | (first & (held.radius < jnp.inf))
    if request.skipped is not None and request.skipped.sweeps is not None:
        keep |= request.skipped.sweeps
    if certificate.multipliers is not None or certificate.weights is not None:
        # A long test stretches the metric, until the QP no longer resolves the multipliers.
        old, new = (norm(c.gradient / unit * best.extent) for c in (held, certificate))
        keep |= report.retested & (old < new)
    certificate = select(keep, held, certificate)
    if (cuts := report.certificate.cuts) is not None:
        factors = jnp.pad(penalty.weights, (setup.pieces, 0), constant_values=1)
        cuts = cuts._replace(weights=cuts.weights * factors[cuts.owners], gain=cuts.gain * unit)
        certificate = certificate._replace(cuts=select(report.gap < jnp.inf, cuts, held.cuts))
    if report.reweighting is not None:
        renewed = penalty.reweighted(report.reweighting)._replace(tie=report.negligible * unit)
        penalty = select(broken, penalty, renewed)
    step = first_of((first, Step.OPENING), otherwise=report.step)
    failed = best.jac_failed | report.distrusts
    return best._replace(step=step, certificate=certificate, penalty=penalty, jac_failed=failed)
