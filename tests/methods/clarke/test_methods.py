import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import CG, MatCSG, Status, Steepest, Step

N = 3
RNG = np.random.default_rng(0)
FIT = dgjax.problems.from_data(RNG.normal(size=(12, N)), RNG.normal(size=12))
CENTRE = np.array([1.0, -2, 0.5])
ROTATION = np.linalg.qr(RNG.normal(size=(N, N)))[0]
MANY = Steepest(directions=4, qp="pairwise_frank_wolfe")


def distances(x, centre, rotation):
    return jnp.abs(rotation @ (x - centre))


KINDS = {
    "fit": lambda x, c, q: FIT.fun(x, *(a.astype(x.dtype) for a in FIT.args)) - FIT.optimum,
    "l1": lambda x, c, q: jnp.abs(x - c).sum(),
    "smooth": lambda x, c, q: (distances(x, c, q) ** 2).sum(),
    "valley": lambda x, c, q: distances(x, c, q) @ jnp.array([1, 30, 1000], x.dtype) / 1000,
    "cancelling": lambda x, c, q: jnp.abs((x + 1) ** 2 - 1).sum(),
    "wall": lambda x, c, q: jnp.where(x[0] > c[0] + 0.01, jnp.nan, distances(x, c, q).sum()),
    "linear": lambda x, c, q: x @ c,
}


def objective(x, kind, centre, factor):
    """Every test function in one, so that each method compiles once. Each minimum is zero."""
    rotation = ROTATION.astype(x.dtype)
    return factor * jax.lax.switch(kind, list(KINDS.values()), x, centre, rotation)


def solve(kind, x0=FIT.x0, centre=CENTRE, factor=1.0, dtype=np.float64, method="matcsg", **options):
    args = (list(KINDS).index(kind), np.asarray(centre, dtype), dtype(factor))
    x0 = np.asarray(x0, dtype)
    with jax.numpy_dtype_promotion("strict"):
        return dgjax.minimize(objective, x0, args, method=method, history=True, **options)


def assert_solved(result, gap):
    assert result.status == Status.CONVERGED
    assert result.fun <= gap


@pytest.mark.slow
@pytest.mark.parametrize("method", ["matcsg", CG(qp="projected_gradient"), MANY], ids=str)
@pytest.mark.parametrize("kind", ["fit", "smooth"])
def test_variants_converge(method, kind):
    assert_solved(solve(kind, method=method), 1e-7)


def test_more_directions_take_fewer_ticks():
    assert solve("fit", method=MANY).nit < 0.8 * solve("fit").nit


@pytest.mark.slow
def test_authors_schedule_shrinks_after_a_fixed_count():
    result = solve("fit", method=Steepest(stage_iterations=100), target=1e-4)
    assert result.status == Status.TARGET_REACHED
    steps = np.asarray(result.history.step)
    before = steps[: np.flatnonzero(steps == Step.SHRINK)[0]]
    assert np.isin(before, [Step.SERIOUS, Step.NULL]).sum() == 99


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fit", {"factor": 1e-18}),
        ("fit", {"factor": 1e12}),
        ("smooth", {"x0": [1e6] * N}),
        ("l1", {"x0": [1e6] * N}),
        ("l1", {"x0": [0] * N, "centre": 1e6 * CENTRE}),
        ("l1", {"x0": [0] * N, "centre": [0] * N}),
        ("valley", {}),
        ("cancelling", {"x0": [0.5, 1, 2]}),
        ("wall", {"x0": [0, -9, -9]}),
        ("wall", {"x0": [0, 9, 9]}),
    ],
    ids=str,
)
def test_awkward_problems_converge(kind, options, dtype):
    result = solve(kind, dtype=dtype, **options)
    size = options.get("factor", 1) * max(1, *options.get("centre", CENTRE))
    if kind in ("valley", "wall") and dtype == np.float32:  # its gradients may not rule out a slope
        assert result.status in (Status.CONVERGED, Status.IMPRECISE) and result.fun < 1e-3
        return
    gap = size * {np.float32: 1e-4, np.float64: 1e-6}[dtype]
    if kind == "smooth" and dtype == np.float32:  # Its last ulps of x decide whether f is zero.
        assert result.status in (Status.CONVERGED, Status.IMPRECISE) and result.fun <= gap
    else:
        assert_solved(result, gap)
    assert result.x.dtype == dtype


def test_linear_function_is_unbounded():
    assert solve("linear").status == Status.UNBOUNDED


@pytest.mark.parametrize("max_evals", [100, 400, 1200, None])
def test_certificate_is_honest(max_evals):
    result = solve("l1", max_evals=max_evals)
    # Within the radius, the sign of a variable that is further than that from its kink is fixed.
    fixed = np.abs(result.x - CENTRE) > result.radius
    assert result.stationarity >= np.sqrt(fixed.sum()) - 1e-3
    if max_evals is None:
        assert result.stationarity < 1e-3 and result.radius < 1e-6 and result.fun <= 10 * result.gap


@pytest.mark.parametrize("variant", [MatCSG, CG, Steepest])
def test_settings_are_frozen_plain_data(variant):
    settings = variant(directions=np.int64(2), stage_iterations=np.int32(100))
    assert variant(**json.loads(json.dumps(dataclasses.asdict(settings)))) == settings
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.directions = 3
    with pytest.raises(TypeError, match="positional"):
        variant(2)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("directions", 0, ValueError),
        ("directions", 2.0, TypeError),
        ("directions", True, TypeError),
        ("qp", "newton", ValueError),
        ("qp", ["fully_corrective"], TypeError),
        ("stage_iterations", 0, ValueError),
        ("stage_iterations", "100", TypeError),
    ],
)
def test_bad_settings(name, value, error):
    with pytest.raises(error, match=name):
        MatCSG(**{name: value})
