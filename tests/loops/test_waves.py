"""A batch on its device: what crosses to it, what is compiled, and how stragglers finish."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax._loops import sharding
from dgjax._loops.batch import widths
from tests.common import START, assert_same_run, chebyshev_data, least_pinball, traced_rounds

FITS = [chebyshev_data(seed) for seed in range(16)]
A, B = map(np.array, zip(*FITS, strict=True))
PLAIN, KINKED, BROKEN, CURVED = range(4)


def misfit(x, A, b, kind):
    r = A @ x - b
    valley = jnp.pad(jnp.append(30 * (x[1:] - x[:-1] ** 2), x[0] + 3), (0, 17))
    return jnp.stack([r, abs(r) + 1, jnp.nan * r, valley])[kind]


FIT = dgjax.Composite(misfit, lambda r: abs(r).sum())


def solve(kinds, data=(A, B), **options):
    options = {"in_axes": (None, 0, 0, 0), "schedule": "vmap", "chunk_size": 16} | options
    return dgjax.minimize_batch(FIT, START, (*data, np.resize(kinds, 16)), **options)


@pytest.fixture(autouse=True)
def _narrow_widths(monkeypatch):
    monkeypatch.setattr(widths, "_NARROWEST", 1)
    monkeypatch.setattr(widths, "cpu_count", lambda: 1)


@pytest.mark.slow
def test_data_on_the_device_stays_there_and_the_usual_path_is_plain(monkeypatch):
    shapes, fetch, rounds = [], sharding.fetch, traced_rounds(monkeypatch)

    def spy(tree):
        shapes.extend(np.shape(leaf) for leaf in jax.tree.leaves(tree))
        return fetch(tree)

    monkeypatch.setattr(sharding, "fetch", spy)
    monkeypatch.setattr(sharding, "on_cpu", lambda: False)  # where a view of the data is free
    result = solve([PLAIN], jax.device_put((A, B)))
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
    assert {len(traced.out_info.standing) for traced in rounds} == {16, 2}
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


def test_an_accelerator_gets_even_waves_and_few_slots_for_a_rare_phase(monkeypatch):
    monkeypatch.setattr(widths, "on_cpu", lambda: False)
    monkeypatch.setattr(widths.memory, "available_bytes", lambda: 160_000)
    room = widths.Room(65_536, None, None)
    assert room.widths("vmap", 1, 1, rare=False, narrows=False) == [32_768]
    assert room.widths("vmap", 1, 1, rare=True, narrows=False)[-1] <= 64
