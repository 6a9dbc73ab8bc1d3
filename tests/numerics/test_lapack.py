"""No stack of matrices reaches LAPACK, where two at once can deadlock."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest

import dgjax
from dgjax._numerics import lapack
from dgjax._numerics.lapack import one_matrix_at_a_time
from tests.common import chebyshev_data, chebyshev_optimum, residuals, traced_rounds

BRIEF = {"method": "subspace", "max_evals": 300}
STACK = np.eye(3) + 0.1 * np.cos(np.arange(72.0) ** 2).reshape(2, 4, 3, 3)


def everything(A):
    symmetric = A @ A.mT
    in_a_loop = jax.lax.fori_loop(0, 2, lambda _, B: jnp.linalg.inv(B), A)
    in_a_branch = jax.lax.cond(A.sum() > 0, jnp.linalg.cholesky, jnp.negative, symmetric)
    return [
        *(in_a_loop, in_a_branch, jax.checkpoint(jnp.linalg.eigvalsh)(symmetric)),
        *(jnp.linalg.solve(A, symmetric), jnp.linalg.pinv(A), jnp.linalg.slogdet(A)[1]),
        *(jnp.linalg.qr(A), jnp.linalg.qr(A, mode="raw"), jsl.qr(A, pivoting=True)),
        *(jnp.abs(jnp.linalg.eigvals(A)), jsl.hessenberg(A), jsl.schur(A)[0]),
        jax.lax.linalg.tridiagonal(symmetric),
        jax.lax.linalg.tridiagonal_solve(0 * A[..., 0], 2 + A[..., 1], 0 * A[..., 2], A),
        jax.grad(lambda A: jnp.linalg.norm(A, 2, axis=(-2, -1)).sum())(A),
    ]


def stacked_calls(text):
    calls = re.findall(r"custom_call @((?:lapack|cu)\w+)\(.*: (.*)", text)
    return {name for name, types in calls if re.search(r"tensor<(\d+x){3}", types)}


def test_every_routine_gets_one_matrix_and_gives_the_same_answer():
    plain, unstacked = jax.jit(everything), jax.jit(one_matrix_at_a_time(everything))
    stack = jax.device_put(STACK, jax.devices("cpu")[0])
    assert len(stacked_calls(plain.lower(stack).as_text())) > 10
    assert stacked_calls(unstacked.lower(stack).as_text()) == set()
    for ours, theirs in zip(*(jax.tree.leaves(f(stack)) for f in (unstacked, plain)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_gpu_keeps_its_stacks():
    exported = jax.export.export(jax.jit(one_matrix_at_a_time(jnp.linalg.eigh)), platforms=["cuda"])
    assert stacked_calls(exported(STACK).mlir_module())


def largest_eigenvalue(x, S):
    return jnp.linalg.eigvalsh(S[0] + jnp.tensordot(x, S[1:], 1))[-1]


def symmetric_matrices(count):
    S = np.random.default_rng(0).normal(size=(count, 11, 40, 40))
    return S + S.mT


def test_a_batch_of_eigenvalue_problems_finishes():
    S, options = symmetric_matrices(8), {"in_axes": (None, 0), **BRIEF}
    result = dgjax.minimize_batch(largest_eigenvalue, np.zeros(10), (S,), **options)
    assert np.all(result.fun < np.linalg.eigvalsh(S[:, 0])[:, -1])


def test_solves_on_several_threads_finish():
    def solve(S):
        return dgjax.minimize(largest_eigenvalue, np.zeros(10), (S,), **BRIEF).fun

    S = symmetric_matrices(9)
    first = solve(S[0])
    with ThreadPoolExecutor(4) as threads:
        assert np.all([first, *threads.map(solve, S[1:])] < np.linalg.eigvalsh(S[:, 0])[:, -1])


@pytest.mark.parametrize("method", ["finite_max", pytest.param("bundle", marks=pytest.mark.slow)])
def test_a_vmap_of_the_solver_stacks_no_matrices(method, monkeypatch):
    rounds = traced_rounds(monkeypatch)
    data = tuple(map(np.array, zip(*map(chebyshev_data, range(4)), strict=True)))
    options = {"in_axes": (None, 0, 0), "schedule": "vmap", "method": method}
    dgjax.minimize_batch(dgjax.FiniteMax(residuals), np.zeros(3), data, **options)
    text = rounds[0].lower(lowering_platforms=("cpu",)).as_text()
    assert stacked_calls(text) == set() and ("custom_call @lapack" in text) == (method == "bundle")


def overlapping_calls(jaxpr):
    """Those on stacks that do not depend on the one before, here or in any loop or branch."""
    found, last, waiting = [], None, set()
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        params = equation.params
        if platforms := params.get("branches_platforms"):  # only the CPU's branch can deadlock
            params = params["branches"][platforms.index(("cpu",))]
        bodies = list(filter(lapack._holds_stacks, jax.tree.leaves(params)))
        found += [call for body in bodies for call in overlapping_calls(body)]
        waits = not waiting.isdisjoint(map(id, equation.invars))
        if bodies or lapack._stack_shape(equation):
            name = equation.params.get("name", equation.primitive.name)
            found += [(last, name)] * (last is not None and not waits)
            last, waiting = name, set(map(id, equation.outvars))
        elif waits:
            waiting.update(map(id, equation.outvars))
    return found


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bundle"},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in [
                {"method": "bundle", "bounds": (-1, 1), "constraints": lambda x, *_: x @ x - 1},
                {"method": "bundle", "jac": "autodiff"},
                {"method": "matcsg"},
                {"method": "auto"},
            ]
        ),
    ],
)
def test_under_a_users_vmap_each_stacked_call_waits_for_the_last(options):
    def solve(A, b):
        fun = lambda x, *data: residuals(x, *data).max() + jnp.sin(x[0])
        return dgjax.minimize(fun, np.zeros(3), (A, b), **options).x

    data = map(np.array, zip(*map(chebyshev_data, range(2)), strict=True))
    assert overlapping_calls(jax.make_jaxpr(jax.vmap(solve))(*data)) == []
    two_at_once = jax.make_jaxpr(lambda A: (jnp.linalg.qr(A), jnp.linalg.qr(2 * A)))
    assert len(overlapping_calls(two_at_once(STACK))) == 1


@pytest.mark.slow
def test_a_wide_vmap_of_the_solver_finishes():
    fits = [chebyshev_data(seed, 10, 200) for seed in range(512)]
    data, options = tuple(map(np.array, zip(*fits, strict=True))), {"in_axes": (None, 0, 0)}
    pieces = dgjax.FiniteMax(residuals)
    result = dgjax.minimize_batch(pieces, np.zeros(10), data, schedule="vmap", **options)
    optima = [chebyshev_optimum(*fit) for fit in fits[:5]]
    np.testing.assert_allclose(result.fun[:5], optima, atol=1e-5)
