"""What the rounds carry from one trial to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows import model, saddles
from dgjax._methods.rows.duals import Duals
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import FIRST_BOOST
from dgjax._numerics.terms import Kind
from dgjax._phase.protocol import Exit

FIRST_DAMPING = 1e-3


class Trial(NamedTuple):
    x: Array
    predicted: Array  # the fall from the centre
    length: Array  # of the step before any correction, squared, in the metric of the damping
    negligible: Array  # a change in f that `tol` allows or rounding explains
    corrections: Array  # that it has had
    before: Array  # the gain before the last of them


class Care(NamedTuple):
    """What only the careful form has."""

    multipliers: list[Array]  # of the kinked terms' operands, and of the constraints
    held: list[Array]  # the rows of each block that the latest step has left at their kinks
    curved: Array  # the model includes the operands' own curvature
    confirmed: Array  # the centre's was taken with the multipliers of a negligible step
    escape: Array  # the share of the next step off a saddle
    needed: Array  # the gain that would count as progress
    since: Array  # the trials since the last


class State(NamedTuple):
    exit: Array
    centre: Model
    trial: Trial
    damping: Array
    scales: Array  # the squares of Moré's: the most that each variable has lately changed f
    caution: Array  # see `model.derivatives`
    boost: Array  # the subproblem's penalty, in natural multipliers
    weights: Array | None  # the merit's; see `step.of_solution`
    held: Array | None  # see `step.newton`
    rounds: Array  # the subproblems so far
    tests: Array  # those that have found nothing to gain, since the last real gain
    duals: Duals
    care: Care | None

    def length(self, move: Array) -> Array:
        return (self.scales * move * move).sum()

    def multipliers(self, setting: Setting, values: Array) -> Array:
        """The slope of the Lagrangian in each of the operands and constraints, at these values."""
        assert self.care is not None
        kinked = self.care.multipliers
        count = len(setting.loss.kinked)
        pairs = zip(setting.loss.smooth, setting.split(values).smooth, strict=True)
        smooth = [model.derivatives(*pair, 0.0).slopes for pair in pairs]
        return jnp.concatenate([*kinked[:count], *smooth, *kinked[count:]])

    def raised(self) -> Array:
        """The damping after a poor trial. No step is longer than sqrt(predicted / damping)."""
        fitted = 0.3 * self.trial.predicted / self.trial.length
        return jnp.maximum(4 * self.damping, jnp.where(fitted > 0, fitted, 10 * FIRST_DAMPING))


def _first_damping(setting: Setting) -> float:
    """Kinks alone get one so light that a nearly linear fit arrives at its vertex."""
    if setting.is_exact:
        return 0
    if setting.swept and all(term.kind == Kind.LINEAR for term in setting.loss.smooth):
        return setting.eps ** (1 / 2)  # which saves a linear fit a whole sweep
    return FIRST_DAMPING if setting.loss.smooth else min(setting.eps ** (1 / 3), FIRST_DAMPING)


def first(setting: Setting, x: Array) -> State:
    """The first trial is x itself."""
    zero = jnp.zeros((), x.dtype)
    count = jnp.int32(0)
    no = jnp.array(False)
    centre = model.blank(setting, x)
    shapes = [(term.copies, term.size) for term in setting.loss.kinked]
    shapes += [(1, setting.constraints)] * bool(setting.constraints) + [(2, len(x))] * (
        setting.box is not None
    )
    held = [jnp.zeros(shape, bool) for shape in shapes]
    # Until a step has found multipliers, the curvature is that of the mean of the pieces.
    multipliers = list(centre.operands)
    for index, term in enumerate(setting.loss.kinked):
        multipliers[index] += (term.top > 0 and term.copies == 1) / term.size
    care = Care(
        multipliers,
        held,
        jnp.array(setting.has_blocks),
        no,
        zero + saddles.FIRST_SHARE,
        zero,
        count,
    )
    return State(
        exit=jnp.int32(Exit.STAY),
        centre=centre,
        trial=Trial(x, zero, zero, zero, count, zero),
        damping=zero + _first_damping(setting),
        scales=jnp.zeros_like(x),
        caution=zero + setting.loss.has(Kind.ROBUST),
        boost=zero + FIRST_BOOST,
        weights=centre.natural,
        held=None if setting.has_blocks or setting.box is None else jnp.zeros(len(x), bool),
        rounds=count,
        tests=count,
        duals=Duals.unknown(setting),
        care=care if setting.careful else None,
    )
