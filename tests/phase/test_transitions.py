"""What a verdict leads to, and when a run restarts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._methods.registry import with_phases
from dgjax._phase import verdict
from dgjax._phase.penalty import Point
from dgjax._phase.protocol import Exit, Problem, Role, Setup
from dgjax._phase.start import charted, unevaluated
from dgjax._phase.tick import Verdict
from dgjax._phase.verdict import Outcome
from dgjax._problem.geometry import read_space
from dgjax._problem.limits import Limits
from dgjax._problem.outputs import Outputs
from dgjax._problem.reading.dependence import is_continuous
from dgjax._problem.tracing import trace
from tests.common import START, run


@pytest.fixture(scope="module")
def judged():
    """An attempt that has fallen from `start` to 1, in a run that has fallen by 1."""
    layout, space, x = read_space(START, None, None)
    setup, one = with_phases(Setup(layout, dgjax.Bundle(), 3, bounded=False)), jnp.ones(1)
    problem, outputs = (
        Problem(setup, space, Limits(1e-8, -np.inf, 1000)),
        Outputs(one, one[:0], None),
    )
    best = unevaluated(setup, outputs)._replace(
        point=Point(x, outputs), x0=x, phase=np.int32(Role.METHOD)
    )
    best = charted(problem, jax.tree.map(jnp.asarray, best))

    @jax.jit
    def judge(said, start, fruitless, noise, jump):
        held = best._replace(
            scales=best.scales._replace(fall=one[0], descent=one[0]),
            precision=best.precision._replace(noise=noise),
            attempts=best.attempts._replace(start=start, fruitless=fruitless),
        )
        after, exit = verdict.judge(problem, held, Outcome(Exit.STAY, said, 1e-9, jump))
        return exit, after.certified_gap

    def with_defaults(said, start=2.0, fruitless=0, noise=1e-16, jump=0.0):
        return judge(np.int32(said), start, np.int32(fruitless), noise, jump)

    return with_defaults


@pytest.mark.parametrize(
    ("said", "given", "expected"),
    [
        (Verdict.CERTIFIED, {}, Status.CONVERGED),
        (Verdict.CERTIFIED, {"noise": 1e-3}, Exit.RESTART),
        (Verdict.CERTIFIED, {"jump": 1e-3}, Exit.RESTART),
        (Verdict.LIMITED, {}, Exit.RESTART),
        (Verdict.LIMITED, {"start": 1.0}, Status.IMPRECISE),
        (Verdict.STUCK, {"start": 1.0, "fruitless": 1}, Exit.RESTART),
        (Verdict.STUCK, {"start": 1.0, "fruitless": 2}, Status.STALLED),
        (Verdict.STUCK, {"fruitless": 2}, Exit.RESTART),
    ],
)
def test_what_a_verdict_leads_to(judged, said, given, expected):
    exit, gap = judged(said, **given)
    assert exit == expected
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
