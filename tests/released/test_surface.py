"""What a released program may rely on. Entries are added at a release, and never changed."""

import functools
import inspect
import pickle

import jax.numpy as jnp
import pytest

import dgjax

SPACE = "method='auto', bounds=None, constraints=None, scale=None"
LIMITS = "tol=None, target=None, max_evals=None, max_time=None, seed=0"
EVALUATION = "has_aux=False, jit=True, vectorized=False, workers=None, chunk_size=None, mesh=None"
WATCHING = "callback=None, progress=None, history=False, checkpoint=None, resume=None"
SOLVING = f"{SPACE}, {LIMITS}, {EVALUATION}, {WATCHING}"
PAPER = "*, directions=1, qp='fully_corrective', stage_iterations=None"
PARAMETERS = {
    "minimize": f"fun, x0, args=(), *, {SOLVING}",
    "minimize_batch": f"fun, x0, args=(), *, in_axes=0, schedule=None, {SOLVING}",
    "Solver": f"x0, *, {SPACE}, {LIMITS}, {WATCHING}",
    "Solver.ask": "self",
    "Solver.tell": "self, values, constraints=None, aux=None",
    "Solver.result": "self",
    "scipy_method": "fun, x0, args=(), *, jac=None, hess=None, hessp=None, bounds=None, "
    "constraints=(), callback=None, maxiter=None, disp=False, **options",
    "optimizer": "method='auto', *, first_step=None, min_width=None, scale=None, tol=None, "
    "seed=0, chunk_size=None",
    "value_and_discrete_grad": "fun, argnums=0, has_aux=False, *, radius=None, step=None, "
    "directions=1, combine='min_norm', subspace='auto', seed=0, chunk_size=None",
    "discrete_gradients": "fun, x, directions, args=(), *, offset=None, step=None, chunk_size=None",
    "min_norm_point": "vectors, solver='fully_corrective'",
    "FiniteMax": "pieces",
    "Bundle": "*, directions=1",
    "Subspace": "*, directions=28, rank=16",
    "MatCSG": PAPER,
    "CG": PAPER,
    "Steepest": PAPER,
    "problems.Problem": "*, name, fun, x0, args=(), optimum, convex, pieces=None",
    "problems.from_data": "A, b, loss='abs', *, name=None",
    "problems.generate": "n, loss='abs'",
    "problems.real": "folder=None",
    "problems.large": "",
    "problems.scalable": "",
    "problems.synthetic": "",
    "plot.convergence": "results, optimum=None, ax=None",
    "plot.steps": "result, ax=None",
    "plot.performance_profile": "costs, ax=None",
    "plot.data_profile": "costs, sizes, ax=None",
}
SOLVING_2 = f"{SOLVING}, jac=None, equalities=None"
PARAMETERS_2 = {
    "minimize": f"fun, x0, args=(), *, {SOLVING_2}",
    "minimize_batch": f"fun, x0, args=(), *, in_axes=0, schedule=None, {SOLVING_2}",
    "multistart": f"fun, x0, args=(), *, starts=None, schedule=None, {SOLVING_2}",
    "Solver": f"x0, *, {SPACE}, {LIMITS}, {WATCHING}, equalities=None, outer=None",
    "Solver.tell": "self, values, constraints=None, aux=None, *, equalities=None",
    "scipy_method": PARAMETERS["scipy_method"].replace("**", "use_jac=False, **"),
    "Composite": "inner, outer",
}
PARAMETERS_3 = {
    "explain": f"fun, x0, args=(), *, {SPACE}, jac=None, equalities=None, has_aux=False",
    "standard_errors": "fun, x, args=(), *, has_aux=False, jit=True",
}
RELEASED = [*PARAMETERS.items(), *PARAMETERS_2.items(), *PARAMETERS_3.items()]
# Each member's value is its position.
STATUSES = """RUNNING CONVERGED TARGET_REACHED MAX_EVALS MAX_TIME STALLED FLAT UNBOUNDED INFEASIBLE
NONFINITE_VALUE NONFINITE_START INVALID_INPUT CALLBACK_STOP INTERRUPTED IMPRECISE NO_DATA"""
STEPS = "OPENING SERIOUS NULL SEARCH SHRINK"
RESULT = """x fun aux success status message nfev nit stationarity radius violation weights active
history method gap multipliers njev minima"""
LOSSES = """abs squared huber quantile epsilon_insensitive hinge squared_hinge logistic relu
fractional"""


def assert_accepts(function, released):
    """The released parameters keep their place and default, and any new one is optional."""
    then = inspect.signature(eval(f"lambda {released}: None")).parameters
    now = inspect.signature(function).parameters
    for name, parameter in then.items():
        assert (now[name].kind, now[name].default) == (parameter.kind, parameter.default), name
    positional = [name for name in then if then[name].kind < inspect.Parameter.KEYWORD_ONLY]
    assert list(now)[: len(positional)] == positional
    assert all(now[name].default is not inspect.Parameter.empty for name in now.keys() - then)


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_parameters(name, released):
    assert_accepts(functools.reduce(getattr, name.split("."), dgjax), released)


def test_names():
    released = {name.split(".")[0] for name, _ in RELEASED} | {"Result", "Status", "Step"}
    assert released <= set(dgjax.__all__) <= set(dir(dgjax))
    assert list(dgjax.problems.LOSSES) == LOSSES.split()
    assert isinstance(dgjax.Solver.done, property)


@pytest.mark.parametrize(("enum", "members"), [(dgjax.Status, STATUSES), (dgjax.Step, STEPS)])
def test_enum_values(enum, members):
    assert [enum[name] for name in members.split()] == list(range(len(members.split())))


def test_fields_of_a_result():
    result = dgjax.minimize(abs, 1.0, jit=False, history=True, max_evals=1)
    assert [name for name in RESULT.split() if not hasattr(result, name)] == []
    assert result.history._fields == ("fun", "nfev", "step", "radius", "stationarity")


def test_fields_of_a_minimum():
    (minimum,) = dgjax.multistart(abs, 1.0, jit=False, starts=1).minima
    assert minimum._fields == ("x", "fun", "found", "status")


def test_the_optimizer_and_its_state():
    opt = dgjax.optimizer("subspace")
    assert_accepts(opt.update, "updates, state, params=None, *, value_fn=None, **extras")
    state = opt.init(jnp.zeros(2))
    assert state._fields == ("value", "nfev", "stationarity", "radius", "internal")
    # A pickled training checkpoint names the class by this path.
    assert pickle.loads(b"cdgjax._frontends.optimizer\nOptimizerState\n.") is type(state)
