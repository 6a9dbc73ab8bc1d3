"""The ten nonsmooth problems of Haarala, Miettinen and Makela (2004)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dgjax.problems._problem import Problem

Objective = Callable[[jax.Array], jax.Array]

SIZES = (10, 50)
# No closed form is known. These are the best known values, to seven decimals.
MIFFLIN_2_OPTIMA = {10: -6.5146142, 50: -34.7951814}


def _maxq_pieces(x: jax.Array) -> jax.Array:
    return jnp.square(x)


def _mxhilb_pieces(x: jax.Array) -> jax.Array:
    index = jnp.arange(x.size, dtype=x.dtype)
    return jnp.abs((1 / (index[:, None] + index + 1)) @ x)


def _circle_excess(x: jax.Array) -> jax.Array:
    return x[:-1] ** 2 + x[1:] ** 2 - 1


def _chained_lq(x: jax.Array) -> jax.Array:
    return jnp.sum(-x[:-1] - x[1:] + jnp.maximum(0, _circle_excess(x)))


def _cb3_terms(x: jax.Array) -> jax.Array:
    a, b = x[:-1], x[1:]
    return jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def _cb3_1(x: jax.Array) -> jax.Array:
    return _cb3_terms(x).max(axis=0).sum()


def _cb3_2_pieces(x: jax.Array) -> jax.Array:
    return _cb3_terms(x).sum(axis=1)


def _active_faces(x: jax.Array) -> jax.Array:
    return jnp.log1p(jnp.maximum(jnp.abs(x.sum()), jnp.abs(x).max()))


def _brown_2(x: jax.Array) -> jax.Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.abs(a) ** (b**2 + 1) + jnp.abs(b) ** (a**2 + 1))


def _mifflin_2(x: jax.Array) -> jax.Array:
    excess = _circle_excess(x)
    return jnp.sum(-x[:-1] + 2 * excess + 1.75 * jnp.abs(excess))


def _crescent_terms(x: jax.Array) -> jax.Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + (b - 1) ** 2 - 1
    return jnp.stack([b + circle, b - circle])


def _crescent_1_pieces(x: jax.Array) -> jax.Array:
    return _crescent_terms(x).sum(axis=1)


def _crescent_2(x: jax.Array) -> jax.Array:
    return _crescent_terms(x).max(axis=0).sum()


def _maximum_of(pieces: Objective) -> Objective:
    return lambda x: jnp.max(pieces(x))


# name: (fun, pieces, convex)
OBJECTIVES: dict[str, tuple[Objective, Objective | None, bool]] = {
    "maxq": (_maximum_of(_maxq_pieces), _maxq_pieces, True),
    "mxhilb": (_maximum_of(_mxhilb_pieces), _mxhilb_pieces, True),
    "chained_lq": (_chained_lq, None, True),
    "chained_cb3_1": (_cb3_1, None, True),
    "chained_cb3_2": (_maximum_of(_cb3_2_pieces), _cb3_2_pieces, True),
    "active_faces": (_active_faces, None, False),
    "brown_2": (_brown_2, None, False),
    # Often listed as nonconvex, but 2u + 1.75 abs(u) is convex and increasing in the convex u.
    "chained_mifflin_2": (_mifflin_2, None, True),
    "chained_crescent_1": (_maximum_of(_crescent_1_pieces), _crescent_1_pieces, False),
    "chained_crescent_2": (_crescent_2, None, False),
}


def _starts_and_optima(n: int) -> dict[str, tuple[np.ndarray, float]]:
    index = np.arange(1.0, n + 1)
    return {
        "maxq": (np.where(index <= n / 2, index, -index), 0.0),
        "mxhilb": (np.ones(n), 0.0),
        "chained_lq": (np.full(n, -0.5), -(n - 1) * math.sqrt(2)),
        "chained_cb3_1": (np.full(n, 2.0), 2.0 * (n - 1)),
        "chained_cb3_2": (np.full(n, 2.0), 2.0 * (n - 1)),
        "active_faces": (np.ones(n), 0.0),
        "brown_2": (np.resize([-1.0, 1.0], n), 0.0),
        "chained_mifflin_2": (np.full(n, -1.0), MIFFLIN_2_OPTIMA[n]),
        "chained_crescent_1": (np.resize([-1.5, 2.0], n), 0.0),
        "chained_crescent_2": (np.resize([-1.5, 2.0], n), 0.0),
    }


def scalable() -> list[Problem]:
    """Return the ten problems of Haarala, Miettinen and Makela (2004) with 10 and 50 variables."""
    problems = []
    for n in SIZES:
        for name, (x0, optimum) in _starts_and_optima(n).items():
            fun, pieces, convex = OBJECTIVES[name]
            problems.append(
                Problem(
                    name=f"{name}/{n}",
                    fun=fun,
                    pieces=pieces,
                    x0=x0,
                    optimum=optimum,
                    convex=convex,
                )
            )
    return problems
