"""Problems shared by the tests. Sharing functions and shapes shares their compiled code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import dgjax
from dgjax._phase.protocol import Role
from dgjax._run import compiling

METHODS = ["bundle", "finite_max", "matcsg", "cg", "steepest", "subspace"]
# "cg" and "steepest" are "matcsg" with fewer terms in the direction.
DISTINCT_METHODS = ["bundle", "finite_max", "matcsg", "subspace"]
CERTIFYING = [method for method in METHODS if method != "subspace"]
# The quickest to compile, for tests of what no method has a part in.
QUICK = {"method": "subspace", "max_evals": 9000}
CENTRE = np.array([0.7, -1.3, 0.4])
START = np.array([2.0, 1.0, -1.5])


def residuals(x, A, b):
    return jnp.abs(A @ x - b)


def worst_residual(x, A, b):
    return residuals(x, A, b).max()


def chebyshev_data(seed, n=3, m=20):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return A, A @ rng.normal(size=n) + 0.1 * rng.normal(size=m)


def chebyshev_program(A, b, bounds=(None, None), C=None, d=None):
    """min max |Ax - b| subject to Cx <= d, by HiGHS."""
    m, n = A.shape
    rows, limits = np.block([[A, -np.ones((m, 1))], [-A, -np.ones((m, 1))]]), np.r_[b, -b]
    if C is not None:
        rows, limits = np.r_[rows, np.c_[C, np.zeros(len(C))]], np.r_[limits, d]
    return linprog(np.eye(n + 1)[n], rows, limits, bounds=[bounds] * n + [(None, None)])


def chebyshev_optimum(*problem, **options):
    return chebyshev_program(*problem, **options).fun


def least_pinball(A, b, over=1.0, under=1.0):
    """By the dual linear program."""
    return -linprog(b, A_eq=A.T, b_eq=0 * A[0], bounds=(-under, over)).fun


def last_role(result):
    """That of the phase in which the run has ended; the latest, for a batch."""
    return Role(np.max(result._snapshot.arrays["best/phase"]))


def by_rows(result):
    """Whether the run has ended without the bundle method."""
    return last_role(result) in (Role.ROWS, Role.CAREFUL)


def by_usual_path(result):
    return last_role(result) == Role.ROWS


def cone(x):
    """Kinked at its minimiser, CENTRE, where it is zero."""
    return np.abs(x - CENTRE).sum()


class Recorded:
    """A Python objective that keeps every query and value."""

    def __init__(self, fun):
        self.fun, self.queries, self.values = fun, [], []

    def __call__(self, x):
        self.queries.append(np.array(x))
        with np.errstate(all="ignore"):
            self.values.append(self.fun(x))
        return self.values[-1]


def run(fun, x0=START, **options):
    """Minimise a Python objective; also returns its record."""
    recorded = Recorded(fun)
    return dgjax.minimize(recorded, x0, jit=False, **options), recorded


def assert_same_run(first, second):
    np.testing.assert_array_equal(first.x, second.x)
    for name in ("fun", "status", "nfev", "nit", "stationarity", "radius"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)


def some_devices():
    """Four on a CPU; of another kind, as many as there are of 1, 2 and 4."""
    return jax.devices()[: min(4, 2 ** int(np.log2(jax.device_count())))]


def mesh_of(rows=1, **options):
    devices = some_devices()
    shape = (
        (len(devices),) if rows == 1 else (max(len(devices) // rows, 1), min(len(devices), rows))
    )
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], devices=devices, **options)


def traced_rounds(monkeypatch):
    """A list that gains the traced program of each round of a batch."""
    programs, call = [], compiling.compiled.__call__

    def spy(self, *args):
        if len(args) == 6:
            programs.append(self.plain.trace(*args))
        return call(self, *args)

    monkeypatch.setattr(compiling.compiled, "__call__", spy)
    return programs


@contextlib.contextmanager
def no_compilation():
    events = []

    def listener(event, seconds, **details):
        events.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert events == [], events
