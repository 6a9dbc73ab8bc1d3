"""A process that solves problems of many shapes must not run out of memory mappings."""

import os
import subprocess
import sys
import weakref

import pytest

from dgjax._loops import code_cache

MANY_SHAPES = """
import jax.numpy as jnp, dgjax
from dgjax._loops import code_cache

def mappings_after(n):
    fun = lambda x: abs(x - 1).sum()
    assert dgjax.minimize(fun, jnp.zeros(n), method="subspace", max_evals=300, jit={jit}).fun < n
    return code_cache.mappings()

first, second = mappings_after(2), mappings_after(3)
each = second - first
code_cache._most_mappings = lambda: first + 3 * each
print(each, (max(map(mappings_after, range(4, 11))) - first) / each)
"""


@pytest.mark.slow
@pytest.mark.skipif(not code_cache.mappings(), reason="only Linux counts mappings")
@pytest.mark.parametrize("jit", [True, False])
def test_mappings_stay_near_their_limit(jit):
    command = [sys.executable, "-c", MANY_SHAPES.format(jit=jit)]
    env = os.environ | {"XLA_FLAGS": ""}  # the suite's own flags save most mappings
    ran = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True)
    each, solvers_held = map(float, ran.stdout.split())
    if each < 100:
        pytest.skip("this JAX takes few mappings for a solver")
    assert solvers_held < 5.5  # without the limit, 8


class Code:
    pass


@pytest.fixture
def alive(monkeypatch):
    """Empty caches, in a process that has room for six pieces of code."""
    alive = weakref.WeakValueDictionary()
    monkeypatch.setattr(code_cache, "_entries", weakref.WeakSet())
    monkeypatch.setattr(code_cache, "mappings", lambda: len(alive))
    monkeypatch.setattr(code_cache, "_most_mappings", lambda: 6)
    monkeypatch.setattr(code_cache.gc, "collect", lambda: None)  # slow, and there are no cycles
    return alive


def cache_of(alive):
    return code_cache.cached(lambda name: alive.setdefault(name, Code()))


def test_the_least_recently_used_of_all_caches_make_room(alive):
    letters, digits = cache_of(alive), cache_of(alive)
    for name in "a1b2c3":
        (digits if name.isdigit() else letters)(name)
    code_cache.make_room()
    assert len(alive) == 6
    letters("a"), digits("4"), letters("d")
    code_cache.make_room()
    assert set(alive) == set("3a4d")
    assert letters("b") is letters("b") is alive["b"]


def test_what_a_call_uses_is_kept_even_if_others_fill_the_process(alive):
    others, letters = [alive.setdefault(n, Code()) for n in range(10)], cache_of(alive)
    for name in "abcde":
        letters(name)
    code_cache.make_room()
    assert set(alive) == {*range(len(others)), *"cde"}
