"""Every pair of features meets in some case, and every case must give the same right answer."""

import itertools
import random
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import dgjax
from tests.common import CENTRE, DISTINCT_METHODS, START, assert_same_run

pytestmark = pytest.mark.slow
BOTH = (False, True)
FEATURES = {
    "entry": (
        "minimize",
        "traced",
        "batch",
        "python",
        "python_batch",
        "solver",
        "scipy",
        "optax",
        "multistart",
        "python_multistart",
    ),
    "method": (*DISTINCT_METHODS, "composite", "auto"),
    "dtype": ("float64", "float32"),
    "chunk_size": (None, 2),
    "schedule": (None, "map", "vmap"),
    "bounds": BOTH,
    "constraints": (None, "constraints", "equalities"),
    "aux": BOTH,
    "resume": BOTH,
    "linalg": BOTH,
    "jac": BOTH,
}
# What an entry point does not offer. Only "batch" and "traced", a batch under jit, have schedules.
LACKS = {
    "traced": ("resume",),
    "python_batch": ("chunk_size",),
    "python_multistart": ("chunk_size",),
    "solver": ("chunk_size", "jac"),
    "scipy": ("chunk_size", "aux"),
    "optax": ("bounds", "constraints", "aux", "jac"),
}
ROTATION = np.linalg.qr(np.cos(np.arange(9.0) ** 2).reshape(3, 3))[0]
SHIFTS = np.array([0.0, 0.25, 0.5])
FIRST_BUDGET = 16
FIRST_BUDGET_OF_ROWS = 6
COSTS = {"subspace": 0.4, "matcsg": 0.8, "finite_max": 1.3, "composite": 2}


def eigenvalues(matrix):
    found = jnp.linalg.eigvalsh(matrix)
    return np.asarray(found) if isinstance(matrix, np.ndarray) else found


def pieces_of(offsets):
    return 1 + abs(offsets).mean() + abs(offsets)


def largest_piece(offsets):
    return pieces_of(offsets).max()


class Case(NamedTuple):
    entry: str
    method: str
    dtype: str
    chunk_size: int | None
    schedule: str | None
    bounds: bool
    constraints: str | None
    aux: bool
    resume: bool
    linalg: bool
    jac: bool

    @property
    def possible(self):
        scheduled = (self.schedule is not None) == (self.entry in ("batch", "traced"))
        offered = (self.entry, self.method) != ("optax", "composite")
        offered &= not self.jac or self.method not in ("matcsg", "subspace")
        offered &= self.method != "auto" or not (self.outside or self.entry == "optax")
        return (
            scheduled
            and offered
            and not any(getattr(self, name) for name in LACKS.get(self.entry, ()))
        )

    @property
    def pairs(self):
        return set(itertools.combinations(enumerate(self), 2))

    @property
    def outside(self):
        return self.entry in ("python", "python_batch", "solver", "scipy", "python_multistart")

    @property
    def program(self):
        """Objectives outside JAX share the solver's compiled code."""
        shared = self.method, self.dtype, self.bounds, not self.constraints, self.jac
        return shared if self.outside else self

    @property
    def cost(self):
        """Of compiling it, roughly."""
        return COSTS.get(self.method, 1) * (1 + 0.3 * self.bounds) * (1 + 0.3 * self.jac)

    def __str__(self):
        return "-".join(v if isinstance(v, str) else k for k, v in self._asdict().items() if v)

    def offsets(self, x, shift):
        """The offset d from the centre; or its eigenvalues in a matrix."""
        offsets = x - CENTRE.astype(x.dtype) - shift
        if not self.linalg:
            return offsets
        rotation = ROTATION.astype(x.dtype)
        return eigenvalues((rotation * offsets[None]) @ rotation.T)

    def pieces(self, x, shift):
        return pieces_of(self.offsets(x, shift))

    def visible(self, x, shift):
        """What the objective shows of itself, and the aux."""
        values = (self.offsets if self.method == "composite" else self.pieces)(x, shift)
        if self.method == "auto":  # a plain loss, which is read
            sizes = abs(self.offsets(x, shift))
            values = 1 + sizes.mean() + sizes.max()
        return (values, x) if self.aux else values

    def objective(self, visible):
        if self.method == "composite":
            return dgjax.Composite(visible, largest_piece)
        return visible if self.method == "auto" else dgjax.FiniteMax(visible)

    @property
    def derivative(self):
        """Of what the method sees."""
        if self.method == "auto":
            return "autodiff"
        seen = {"finite_max": self.pieces, "composite": self.offsets}.get(self.method)
        function = jax.jacobian(seen or (lambda x, shift: self.pieces(x, shift).max()))
        return jax.jit(function) if self.outside or self.aux else "autodiff"

    def constraint(self, x, shift):
        return x[..., 1] - shift + 1.8

    def constrained(self, name, x, shift):
        """With a slack inequality, both kinds make two rows and share compiled code."""
        rows = self.constraint(x, shift)[..., None]
        return rows - np.array([0, 1], x.dtype) if name == "constraints" else rows

    def least(self, shift):
        """The bound holds d_0 at 1.5 - 0.7 - shift, and the constraint d_1 at -0.5."""
        offsets = np.abs([(0.8 - shift) * self.bounds, 0.5 * bool(self.constraints), 0])
        return 1 + offsets.mean() + offsets.max()

    @property
    def fun(self):
        return self.objective(self.visible)

    @property
    def x0(self):
        return START.astype(self.dtype)

    @property
    def options(self):
        return {
            "method": self.method,
            "bounds": ([1.5, -9, -9], 9) if self.bounds else None,
            **{name: partial(self.constrained, name) for name in [self.constraints] if name},
            "jac": self.derivative if self.jac else None,
            "has_aux": self.aux,
            "chunk_size": self.chunk_size,
        }


def covering_cases():
    """Greedily, the case that meets the most new pairs for what it costs to compile."""
    cases = [c for c in map(Case._make, itertools.product(*FEATURES.values())) if c.possible]
    random.Random(0).shuffle(cases)
    pairs, compiled = {case: case.pairs for case in cases}, set()
    unmet = set().union(*pairs.values())
    while unmet:
        best = max(
            cases,
            key=lambda c: len(pairs[c] & unmet) * (10 if c.program in compiled else 1 / c.cost),
        )
        unmet -= pairs[best]
        compiled.add(best.program)
        yield best


def minimize(case, **options):
    return dgjax.minimize(case.fun, case.x0, (0.0,), **case.options | options)


def batch(case, shifts=SHIFTS, **options):
    options |= {"in_axes": (None, 0), "schedule": case.schedule}
    args = (shifts.astype(case.dtype),)
    if case.bounds:  # each problem has its own
        options["bounds"] = [1.5, -9, -9], 9 + SHIFTS[:, None]
    return dgjax.minimize_batch(case.fun, case.x0, args, **case.options | options)


def traced(case):
    return jax.jit(lambda shifts: batch(case, shifts))(SHIFTS)


def python(case, **options):
    if not case.chunk_size:
        return minimize(case, jit=False, **options)
    many = jax.jit(jax.vmap(case.visible, (0, None)))
    options |= case.options | {"jit": False, "vectorized": True}
    return dgjax.minimize(case.objective(many), case.x0, (0.0,), **options)


def python_batch(case, **options):
    return batch(case, jit=False, **options)


def multistart(case, **options):
    options = case.options | {"starts": 2, "jit": not case.outside} | options
    return dgjax.multistart(case.fun, case.x0, (0.0,), **options)


def solver(case, **options):
    options |= {"outer": largest_piece} if case.method == "composite" else {}
    solver = dgjax.Solver(case.x0, method=case.method, bounds=case.options["bounds"], **options)
    while not solver.done:
        points = solver.ask()
        values = np.array([case._replace(aux=False).visible(x, 0.0) for x in points])
        solver.tell(
            values if case.method in ("finite_max", "composite") else values.max(axis=1),
            aux=list(points) if case.aux else None,
            **{name: case.constrained(name, points, 0.0) for name in [case.constraints] if name},
        )
    return solver.result()


def through_scipy(case, **options):
    kind = "eq" if case.constraints == "equalities" else "ineq"
    constraint = {"type": kind, "fun": lambda x: -case.constrained(case.constraints, x, 0.0)}
    result = scipy.optimize.minimize(
        case.fun,
        case.x0,
        (0.0,),
        dgjax.scipy_method,
        bounds=[(1.5, 9), (-9, 9), (-9, 9)] if case.bounds else None,
        constraints=[constraint] * bool(case.constraints),
        jac=case.options["jac"],
        options=options | {"method": case.method, "use_jac": case.jac},
    )
    return scipy.optimize.OptimizeResult(result, violation=result.maxcv)


ENTRIES = {
    "minimize": minimize,
    "traced": traced,
    "batch": batch,
    "python": python,
    "python_batch": python_batch,
    "solver": solver,
    "scipy": through_scipy,
    "multistart": multistart,
    "python_multistart": multistart,
}
CASES = list(covering_cases())


def accuracy(case):
    return 0.05 if case.method == "subspace" else 2e-3 if case.dtype == "float32" else 1e-5


@pytest.mark.parametrize("case", [case for case in CASES if case.entry in ENTRIES], ids=str)
def test_solvers(case, tmp_path):
    solve = ENTRIES[case.entry]
    # The subspace method never certifies, and would polish for long.
    budget = {"max_evals": 5000} if case.method == "subspace" and case.entry != "traced" else {}
    result = solve(case, **budget)
    if case.resume:
        by_rows = case.method in ("auto", "composite", "finite_max") and solve is not multistart
        most = 2 if case.jac else FIRST_BUDGET_OF_ROWS if by_rows else FIRST_BUDGET
        first = solve(case, max_evals=most, checkpoint=tmp_path / "run")
        assert np.all(first.nfev <= most) and not np.any(first.success)
        resumed = solve(case, resume=tmp_path / "run", **budget)
        if solve is multistart:  # which plans for the budget that it has
            result = resumed
        else:
            assert_same_run(resumed, result)

    assert result.x.dtype == case.dtype
    took_jacobians = getattr(result, "njev", 0) > 0
    assert np.all(took_jacobians == case.jac) or (case.method == "auto" and np.all(took_jacobians))
    assert "jac" not in result.message
    assert np.all(result.success == (case.method != "subspace"))
    if case.aux:
        np.testing.assert_array_equal(result.aux, result.x)
    points, values = np.atleast_2d(result.x), np.atleast_1d(result.fun)
    for x, value, shift in zip(points, values, SHIFTS, strict=False):
        assert value == pytest.approx(float(case.pieces(x, shift).max()), abs=1e-5)
        assert value == pytest.approx(case.least(shift), abs=accuracy(case))
        assert x[0] >= 1.5 or not case.bounds
        assert case.constraint(x, shift) < accuracy(case) or not case.constraints


@pytest.mark.parametrize("case", [case for case in CASES if case.entry == "optax"], ids=str)
def test_optimizer(case):
    opt = dgjax.optimizer(case.method, chunk_size=case.chunk_size)

    def step(_, carry):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=case.fun, shift=0.0)
        return optax.apply_updates(carry[0], updates), state

    train = jax.jit(lambda carry, steps: jax.lax.fori_loop(0, steps, step, carry))
    start = jnp.asarray(case.x0), opt.init(case.x0)
    x, state = train(start, 600)
    if case.resume:
        stored = jax.tree.map(np.array, train(start, 5))
        np.testing.assert_array_equal(train(stored, 595)[0], x)
    assert x.dtype == state.value.dtype == case.dtype
    assert case.fun(x, 0.0) == pytest.approx(case.least(0.0), abs=accuracy(case))
