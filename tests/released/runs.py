"""The runs behind the stored files. `python -m tests.released.runs FOLDER` writes a new set.

Each format's folder was written once, by the release that introduced it, and is never regenerated.
`reported.json` in it holds what that release said of each run when it was saved.
"""

import functools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

import dgjax
from tests.common import CENTRE, METHODS, START

SHIFTS = np.array([0.0, 0.5, 1.0, 1.5])
# The last variable is fixed. With the constraint, the least value is 0.3 + 0.3 + 0.2.
BOUNDS = ({"w": np.array([-5.0, -1.0, -5.0]), "b": 0.2}, {"w": 5.0, "b": 0.2})


def distances(x, shift=0.0):
    return abs(x - CENTRE.astype(x.dtype) - shift)


def cone(x, shift=0.0):
    return distances(x, shift).sum()


def batch(**options):
    pieces = dgjax.FiniteMax(distances)
    return dgjax.minimize_batch(pieces, START, (SHIFTS,), in_axes=(None, 0), **options)


def black_box_batch(**options):
    return dgjax.minimize_batch(cone, START, (SHIFTS,), in_axes=(None, 0), **options)


def python_batch(**options):
    fun = lambda x, shift: (cone(x, shift), {"shift": float(shift)})
    options |= {"in_axes": (None, 0), "jit": False, "has_aux": True}
    return dgjax.minimize_batch(fun, START, (SHIFTS,), **options)


def constrained(**options):
    fun = lambda x: (cone(x["w"]) + x["b"], {"twice": 2 * x["w"]})
    options |= {"bounds": BOUNDS, "constraints": lambda x: 1 - x["w"][0], "has_aux": True}
    return dgjax.minimize(fun, {"w": START, "b": 0.2}, **options)


def single_precision(**options):
    """Large enough for the bundle method to carry its factor from tick to tick."""
    fun = lambda x: jnp.abs(x - 1).max()
    return dgjax.minimize(fun, np.linspace(-1, 0, 32, dtype=np.float32), scale=2.0, **options)


# For each run: the function, a budget that stops it half way, and its least value.
RUNS = {
    "batch": (batch, np.array([1, 4, 9999, 8]), 0),
    "black_box_batch": (black_box_batch, np.array([1, 4, 9999, 8]), 0),
    "python_batch": (python_batch, np.array([1, 40, 9999, 70]), 0),
    "constrained": (constrained, 5, 0.8),
    "constrained_python": (functools.partial(constrained, jit=False), 60, 0.8),
    "single_precision": (single_precision, 40, 0),
}


def composite(**options):
    fit = dgjax.Composite(lambda x: x - CENTRE, lambda r: jnp.abs(r).sum())
    return dgjax.minimize(fit, START, equalities=lambda x: x[0] - 1, **options)


def with_gradients(**options):
    """Large enough to begin with a prelude."""
    fun = lambda x: jnp.abs(x - 1).sum()
    return dgjax.minimize(fun, np.linspace(-1, 0, 32), jac="autodiff", **options)


def staircase(**options):
    return dgjax.minimize(lambda x: jnp.round(cone(x), 2), START, **options)


def noisy(**options):
    rng = np.random.default_rng(0)
    return dgjax.minimize(lambda x: cone(x) + 1e-3 * rng.normal(), START, jit=False, **options)


def search(**options):
    return dgjax.multistart(cone, START, starts=3, **options)


# The same for what came with format 2, but the least value is to be reached as a target.
LATER_RUNS = {
    "composite": (composite, 4, 0.3),
    "with_gradients": (with_gradients, 1, 0),
    "limited_memory": (functools.partial(with_gradients, method="limited_memory"), 12, 0),
    "staircase": (staircase, 120, 0),
    "noisy": (noisy, 70, 0),
    "search": (search, 8, 0),
    "python_search": (functools.partial(search, jit=False), 70, 0),
}


def curve(**options):
    """Read from its trace, and far enough from linear to take several rounds."""
    fun = lambda x: jnp.abs(jnp.exp(x) - np.exp(CENTRE)).sum()
    return dgjax.minimize(fun, START, constraints=lambda x: x @ x - 9, **options)


def bundle_batch(**options):
    bounds = (-5.0, 3 + np.outer(SHIFTS, np.ones(3)))
    return black_box_batch(method="bundle", bounds=bounds, **options)


def mixed_batch(**options):
    """The inner values of every other problem have kinks, so it leaves the row method."""
    inner = lambda x, kinked: jnp.where(kinked, distances(x) + 1, x - CENTRE)
    fit, kinked = dgjax.Composite(inner, lambda r: jnp.abs(r).sum()), np.arange(4) % 2 == 1
    return dgjax.minimize_batch(fit, START, (kinked,), in_axes=(None, 0), **options)


# As `RUNS`, for what came with format 3. `cone` is read since then, unless "bundle" is named.
PHASED_RUNS = {
    "curve": (curve, 12, 0),
    "descent": (functools.partial(with_gradients, method="bundle"), 12, 0),
    "single_precision_bundle": (functools.partial(single_precision, method="bundle"), 400, 0),
    "bundle_batch": (bundle_batch, np.array([1, 12, 9999, 70]), 0),
    "mixed_batch": (mixed_batch, np.array([5, 280, 9999, 10]), np.array([0, 3, 0, 3])),
}


def interrupt(_):
    raise KeyboardInterrupt


def by_method(method, fun=cone, **options):
    return dgjax.minimize(fun, START, jit=False, method=method, history=True, **options)


def solver(**options):
    return dgjax.Solver(START, bounds=(-5.0, 5.0), history=True, **options)


def tell(solver, points):
    """The constraint x[0] >= 1 makes the least value 0.3."""
    aux = [{"at": x} for x in points]
    solver.tell([cone(x) for x in points], constraints=1 - points[:, 0], aux=aux)


# For each training run: the method, the dtype, the updates before saving, and the batches' noise.
TRAININGS = {
    "steady": ("auto", np.float64, 8, 0.0),
    "converged": ("auto", np.float64, 150, 0.0),
    "minibatches": ("auto", np.float32, 30, 0.01),
    "subspace": ("subspace", np.float32, 30, 0.01),
    "matcsg": ("matcsg", np.float64, 8, 0.0),
}


@functools.cache
def _trainer(method):
    opt = optax.chain(dgjax.optimizer(method), optax.scale(1.0))

    def step(held, shift):
        loss = lambda params: cone(params["w"], shift)
        updates, state = opt.update(None, held["state"], held["params"], value_fn=loss)
        return {"params": optax.apply_updates(held["params"], updates), "state": state}, None

    return opt, jax.jit(lambda held, shifts: jax.lax.scan(step, held, shifts)[0])


def untrained(name):
    method, dtype, *_ = TRAININGS[name]
    params = {"w": jnp.asarray(START, dtype)}
    return {"params": params, "state": _trainer(method)[0].init(params)}


def train(name, held, updates):
    method, dtype, _, noise = TRAININGS[name]
    return _trainer(method)[1](held, noise * np.sin(np.arange(updates, dtype=dtype)) ** 2)


def report(result):
    """A result as plain data."""
    names = ("x", "fun", "status", "nfev", "nit", "violation", "aux")
    fields = {name: getattr(result, name) for name in names} | {"history": result.history._asdict()}
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), fields)


def report_training(held):
    state = held["state"][0]
    return {"value": float(state.value), "nfev": int(state.nfev)}


def write(folder):
    reported = {}
    for method in METHODS:
        by_method(method, max_evals=60, checkpoint=folder / f"{method}.npz")
    for name, (run, budget, _) in (RUNS | LATER_RUNS | PHASED_RUNS).items():
        result = run(max_evals=budget, history=True, checkpoint=folder / f"{name}.npz")
        reported[name] = report(result)
    bundle_batch(chunk_size=2, callback=interrupt, checkpoint=folder / "interrupted_batch.npz")
    waiting = solver(checkpoint=folder / "solver.npz")
    for _ in range(6):
        tell(waiting, waiting.ask())
    reported["solver"] = report(waiting.result()) | {"outstanding": waiting.ask().tolist()}
    for name, (_, _, updates, _) in TRAININGS.items():
        held = train(name, untrained(name), updates)
        (folder / f"optimizer_{name}.msgpack").write_bytes(serialization.to_bytes(held))
        reported[f"optimizer_{name}"] = report_training(held)
    (folder / "reported.json").write_text(json.dumps(reported) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
