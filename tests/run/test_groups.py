"""A batch on its device: what crosses to it, what is compiled, and how stragglers finish."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._run import sharding, tiles
from tests.common import START, assert_same_run, chebyshev_data, least_pinball, traced_rounds

FITS = [chebyshev_data(seed) for seed in range(16)]
A, B = map(np.array, zip(*FITS, strict=True))
PLAIN, KINKED, BROKEN, CURVED = range(4)


def misfit(x, A, b, kind):
    r = A @ x - b
    valley = jnp.pad(jnp.append(30 * (x[1:] - x[:-1] ** 2), x[0] + 3), (0, 17))
    return jnp.stack([r, abs(r) + 1, jnp.nan * r, valley])[kind]


FIT = dgjax.Composite(misfit, lambda r: abs(r).sum())


def solve(kinds, data=(A, B), fit=FIT, **options):
    options = {"in_axes": (None, 0, 0, 0), "schedule": "vmap", "chunk_size": 16} | options
    return dgjax.minimize_batch(fit, START, (*data, np.resize(kinds, 16)), **options)


def slots(traced):
    return traced.out_info[0]["best"]["int32"].shape[0]


@pytest.fixture(autouse=True)
def _narrow_widths(monkeypatch):
    monkeypatch.setattr(tiles, "_NARROWEST", 1)
    monkeypatch.setattr(tiles, "cpu_count", lambda: 1)


@pytest.mark.slow
def test_data_on_the_device_stays_there_and_the_usual_path_is_plain(monkeypatch):
    shapes, fetch, rounds = [], sharding.fetch, traced_rounds(monkeypatch)

    def spy(tree):
        shapes.extend(np.shape(leaf) for leaf in jax.tree.leaves(tree))
        return fetch(tree)

    monkeypatch.setattr(sharding, "fetch", spy)
    monkeypatch.setattr(sharding, "on_cpu", lambda: False)  # where a view of the data is free
    result = solve([PLAIN], jax.device_put((A, B)), lambda x, A, b, _: abs(A @ x - b).sum())
    assert result.success.all() and isinstance(result.x, np.ndarray) and A.shape not in shapes
    np.testing.assert_allclose(result.fun, [least_pinball(*fit) for fit in FITS], rtol=1e-7)
    for traced in rounds:  # which are few, and none of them the bundle method's
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search("svd|geqrf|orgqr|syev|stablehlo.sort|callback", text)
    assert len(rounds) <= 3


@pytest.mark.slow
def test_stragglers_move_to_a_narrower_program(monkeypatch):
    rounds, kinds = traced_rounds(monkeypatch), np.where(np.arange(16) == 11, CURVED, PLAIN)
    result = solve(kinds, history=True)
    assert {slots(traced) for traced in rounds} == {16, 2}
    assert result.success.all() and result.nit[11] > 16
    np.testing.assert_allclose(result.x[11], [-3, 9, 81], rtol=1e-6)
    np.testing.assert_array_equal(result.history.fun[np.arange(16), result.nit - 1], result.fun)


@pytest.mark.slow
def test_problems_for_the_bundle_method_wait_and_run_together(tmp_path):
    kinds = np.resize([PLAIN, KINKED, BROKEN, PLAIN], 16)
    whole = solve(kinds, chunk_size=4)
    optima = np.array([least_pinball(*fit) for fit in FITS]) + 20 * (kinds == KINKED)
    expected = np.where(kinds == BROKEN, Status.NONFINITE_VALUE, Status.CONVERGED)
    np.testing.assert_array_equal(whole.status, expected)
    np.testing.assert_allclose(whole.fun[kinds != BROKEN], optima[kinds != BROKEN], rtol=1e-6)

    for after in (1, 6, 14):  # rounds, so that problems are caught in and between both phases
        calls = iter(range(after - 1))

        def interrupt(_, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt

        solve(kinds, chunk_size=4, callback=interrupt, checkpoint=tmp_path / f"{after}")
        assert_same_run(solve(kinds, chunk_size=4, resume=tmp_path / f"{after}"), whole)


@pytest.mark.slow
def test_an_accelerator_gets_even_calls_and_few_slots_for_a_rare_phase(monkeypatch):
    rounds = traced_rounds(monkeypatch)
    monkeypatch.setattr(tiles, "on_cpu", lambda: False)
    monkeypatch.setattr(tiles, "_MOST_ON_DEVICE", 6)
    result = solve(np.where(np.arange(16) == 3, KINKED, PLAIN), chunk_size=None, schedule=None)
    assert result.success.all() and max(map(slots, rounds)) <= 6
