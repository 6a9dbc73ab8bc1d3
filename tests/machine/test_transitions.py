"""The table of transitions, and the verdicts that lead to a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._machine import transitions, verdict
from dgjax._machine.machine import Machine
from dgjax._machine.phases.protocol import Outcome
from dgjax._machine.transitions import Exit, Phase
from dgjax._methods.protocol import Shape, Verdict
from dgjax._space.geometry import read_space
from dgjax._space.objective import Outputs
from dgjax._space.reading.dependence import is_continuous
from dgjax._space.tracing import trace
from tests.common import START, run


@pytest.mark.parametrize(
    ("phase", "exit", "absent", "expected"),
    [
        (Phase.ROWS, Exit.DONE, set(), Phase.DESCENT),
        (Phase.ROWS, Exit.DONE, {Phase.DESCENT, Phase.CALIBRATION}, Phase.SURVEY),
        (Phase.SURVEY, Exit.STAY, set(), Phase.SURVEY),
        (Phase.SURVEY, Exit.ROUGH, set(), Phase.SMOOTHING),
        (Phase.METHOD, Exit.RESTART, {Phase.DESCENT}, Phase.CALIBRATION),
        (Phase.SMOOTHING, Exit.DONE, {Phase.CALIBRATION}, Phase.SURVEY),
    ],
)
def test_a_run_passes_over_the_phases_that_it_does_without(phase, exit, absent, expected):
    assert transitions.next_phase(jnp.int32(phase), jnp.int32(exit), absent) == expected


@pytest.fixture(scope="module")
def judged():
    """An attempt that has fallen from `start` to 1, in a run that has fallen by 1."""
    layout, space, x = read_space(START, None, None)
    machine = Machine(dgjax.Bundle(), layout, Shape(3, 1, 0, False, x.dtype))
    one = jnp.ones(1)
    shared = machine.first_shared(space, jnp.asarray(x), Outputs(one, one[:0], None), 0, None)

    @jax.jit
    def judge(said, start, fruitless, noise, jump):
        held = shared._replace(
            scales=shared.scales._replace(fall=one[0], descent=one[0]),
            precision=shared.precision._replace(noise=noise),
            attempts=shared.attempts._replace(start=start, fruitless=fruitless),
        )
        outcome = Outcome.of(Exit.STAY, x.dtype)._replace(verdict=said, gap=1e-9, jump=jump)
        after, exit = verdict.judge(held, outcome, jnp.array(1e-8), watches_noise=True)
        return after.status, exit, after.gap

    def with_defaults(said, start=2.0, fruitless=0, noise=1e-16, jump=0.0):
        return judge(np.int32(said), start, np.int32(fruitless), noise, jump)

    return with_defaults


@pytest.mark.parametrize(
    ("said", "given", "status"),
    [
        (Verdict.CERTIFIED, {}, Status.CONVERGED),
        (Verdict.CERTIFIED, {"noise": 1e-3}, Status.RUNNING),
        (Verdict.CERTIFIED, {"jump": 1e-3}, Status.RUNNING),
        (Verdict.LIMITED, {}, Status.RUNNING),
        (Verdict.LIMITED, {"start": 1.0}, Status.IMPRECISE),
        (Verdict.STUCK, {"start": 1.0, "fruitless": 1}, Status.RUNNING),
        (Verdict.STUCK, {"start": 1.0, "fruitless": 2}, Status.STALLED),
        (Verdict.STUCK, {"fruitless": 2}, Status.RUNNING),
    ],
)
def test_what_a_verdict_leads_to(judged, said, given, status):
    found, exit, gap = judged(said, **given)
    assert (found, exit) == (status, Exit.RESTART)
    rough = {"noise", "jump"} & set(given)
    assert gap == (np.inf if rough else pytest.approx(1e-9, rel=1e-3))


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.abs(jnp.exp(x) @ x - x).max() + jax.nn.relu(x).sum(), True),
        (lambda x: jnp.round(x).sum(), False),
        (lambda x: jnp.where(x > 0, 1 + x, 0).sum(), False),
        (lambda x: jnp.sin(1e9 * x).sum(), False),
        (lambda x: x.astype(jnp.bfloat16).sum(), False),
        (lambda x: x.astype(int).sum(), False),
        (lambda x: jax.lax.fori_loop(0, 99, lambda _, y: 4 * y * (1 - y), x).sum(), False),
    ],
)
def test_which_traces_rule_out_roughness(fun, expected):
    assert is_continuous(trace(fun, START)[0]) == expected


def test_the_horizon_does_not_recede_with_each_restart():
    result, _ = run(lambda x: x[0] + abs(x[1]))
    assert result.status == Status.UNBOUNDED and result.nfev < 3000


def test_but_it_does_while_f_has_hardly_fallen():
    result, _ = run(lambda x: ((x - 1e40) ** 2).sum() + 1e80)
    assert result.success and result.fun == pytest.approx(1e80)


def test_the_origin_is_tried_under_constraints_too():
    result, _ = run(lambda x: abs(x).sum(), constraints=lambda x: [x @ x - 30, x[0] - 9])
    assert result.success and result.fun == 0 and result.nfev < 1000
