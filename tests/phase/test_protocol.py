"""A method that knows only the protocol works through every entry point, as the manual says."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax._numerics.probes import Probes
from dgjax._phase.attempt import Method
from dgjax._phase.tick import Aggregate, Report, Verdict
from tests.common import CENTRE, START, assert_same_run, run

pytestmark = pytest.mark.slow


class State(NamedTuple):
    value: jax.Array
    step: jax.Array


@dataclasses.dataclass(frozen=True)
class Compass(Method):
    """Tries a step to either side along each axis, and halves it when none gains."""

    name, kept = "compass", ()

    def batch(self, setup):
        return 0, 2 * setup.n

    def blank(self, setup):
        return State(*jnp.zeros(2, setup.dtype))

    def step(self, state, tick):
        x, value = tick.best_x, tick.best.value
        step = jnp.where(tick.first, 1, jnp.where(value < state.value, 1, 0.5) * state.step)
        axes = step * jnp.eye(len(x))
        probes = Probes(axes[:0], axes[:0], x + jnp.concatenate([axes, -axes]))
        verdict = jnp.where(step < 1e-12, Verdict.STUCK, Verdict.CONTINUE).astype(jnp.int32)
        unknown = Aggregate(x, x + jnp.inf, value + jnp.inf)
        report = Report(probes, jnp.int32(dgjax.Step.SEARCH), verdict, unknown, value + jnp.inf)
        return State(value, step), report


def distance(x, centre=CENTRE):
    return abs(x - centre).sum()


OPTIONS = {"method": Compass(), "target": 1e-6}


def test_in_a_batch():
    centres = CENTRE + np.arange(3)[:, None]
    result = dgjax.minimize_batch(distance, START, (centres,), in_axes=(None, 0), **OPTIONS)
    assert result.success.all() and result.method == "compass"
    np.testing.assert_allclose(result.x, centres, atol=1e-6)


def test_on_a_python_objective_with_a_checkpoint(tmp_path):
    whole, calls = run(distance, **OPTIONS)
    assert whole.success and whole.nfev == len(calls.values)
    assert run(distance, max_evals=50, checkpoint=tmp_path / "run", **OPTIONS)[0].nfev <= 50
    assert_same_run(run(distance, resume=tmp_path / "run", **OPTIONS)[0], whole)


def test_by_ask_and_tell():
    solver = dgjax.Solver(START, **OPTIONS)
    while not solver.done:
        solver.tell([distance(x) for x in solver.ask()])
    assert_same_run(solver.result(), run(distance, **OPTIONS)[0])
