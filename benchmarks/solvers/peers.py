"""Other derivative-free solvers, each restarted until its run's meter stops it."""

import contextlib
import importlib
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.protocol import Outcome, Task
from benchmarks.solvers.meter import Finished, Meter
from benchmarks.solvers.specialists import SPECIALISTS

# NOMAD's documentation aims it at a few dozen variables at most; its models are slow well before.
NOMAD_MAX_VARIABLES = 20
# The default stopping tolerances of SciPy's methods are too loose to reach q = 1e-6.
TIGHT = 1e-10
# Of the initial spread: how far a restart moves when the last one gained nothing.
RESTART_JITTER = 0.1


def spread(x0: np.ndarray) -> np.ndarray:
    """CMA-ES wants the optimum within three of these of the start, whose size is the only hint."""
    return 0.5 * np.maximum(1, np.abs(x0))


def doubling_populations(n: int) -> Iterator[int]:
    """IPOP: Hansen's default population, doubled at each restart."""
    size = 4 + int(3 * math.log(n))
    while True:
        yield size
        size *= 2


def _starts(meter: Meter, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Restart from the best point, moved at random if it would only repeat the last run."""
    start = meter.task.x0.astype(np.float64)
    while True:
        before = meter.best
        yield start
        start = meter.best_x.astype(np.float64)
        if meter.best >= before:
            start += RESTART_JITTER * spread(meter.task.x0) * rng.standard_normal(start.size)


def pycma_strategy(x0: np.ndarray, size: int, rng: np.random.Generator) -> Any:
    import cma

    options = {
        "popsize": size,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # leaves NumPy's global generator alone
        "CMA_stds": spread(x0),
        "tolfacupx": np.inf,  # the default gives up on a solution far from the start
        "verbose": -9,
        "signals_filename": "",
    }
    return cma.CMAEvolutionStrategy(x0, 1.0, options)


def _pycma(meter: Meter, rng: np.random.Generator) -> None:
    with meter.off_the_clock():
        importlib.import_module("cma")

    x0 = meter.task.x0.astype(np.float64)
    for size in doubling_populations(x0.size):
        strategy = pycma_strategy(x0, size, rng)
        while True:
            points = strategy.ask()
            strategy.tell(points, meter.batch(points))
            if strategy.stop():
                break


@cache
def evosax_steps(n: int, size: int, dtype: np.dtype) -> tuple[Callable, Callable]:
    """Compile CMA-ES apart from the objective, so that all problems of one size share it."""
    from evosax.algorithms import CMA_ES
    from evosax.core import restart

    strategy = CMA_ES(population_size=size, solution=np.zeros(n, dtype))
    params, limits = strategy.default_params, restart.RestartParams(tol_x_up=np.inf)

    def ask(key: jax.Array, state: Any) -> tuple:
        key, subkey = jax.random.split(key)
        points, state = strategy.ask(subkey, state, params)
        # Weakly typed fields would turn strong one by one, each time compiling on the clock.
        return key, points, jax.tree.map(lambda field: field.astype(field.dtype), state)

    def begin(seed: jax.Array, x0: jax.Array, spread: jax.Array) -> tuple:
        key, subkey = jax.random.split(jax.random.key(seed))
        return ask(key, strategy.init(subkey, x0, params).replace(C=jnp.diag(spread**2)))

    def advance(carry: tuple, values: jax.Array) -> tuple[tuple, jax.Array]:
        key, points, state = carry
        key, subkey = jax.random.split(key)
        state, _ = strategy.tell(subkey, points, values, state, params)
        evidence = (points, values, state, params, None, limits)
        return ask(key, state), restart.cma_cond(*evidence) | restart.spread_cond(*evidence)

    return jax.jit(begin), jax.jit(advance)


def _evosax(meter: Meter, rng: np.random.Generator) -> None:
    x0 = meter.task.x0
    for size in doubling_populations(x0.size):
        with meter.off_the_clock():
            begin, advance = evosax_steps(x0.size, size, x0.dtype)
            carry = begin(rng.integers(2**31), x0, spread(x0))
            advance(carry, np.zeros(size, x0.dtype))
        stalled = False
        while not stalled:
            carry, stalled = advance(carry, np.array(meter.batch(carry[1]), x0.dtype))


def _scipy(method: str, meter: Meter, rng: np.random.Generator, **options: Any) -> None:
    options["maxiter"] = meter.task.max_evals
    if method != "BFGS":
        options["maxfev"] = meter.task.max_evals
    for start in _starts(meter, rng):
        with contextlib.suppress(np.linalg.LinAlgError):  # a breakdown is a reason to restart
            scipy.optimize.minimize(meter, start, method=method, options=options)


def _in_a_box(search: Callable[..., Any], meter: Meter, rng: np.random.Generator) -> None:
    """At SciPy's defaults, which include a local polish."""
    while True:
        with contextlib.suppress(ValueError):  # it met only values that overflow
            search(meter, meter.task.outside.search_box, x0=meter.task.x0, rng=rng)


def _nomad(meter: Meter, rng: np.random.Generator) -> None:
    import PyNomad

    # Exceptions cannot cross NOMAD's C++, so a callback asks it to stop instead.
    def blackbox(point: Any) -> bool:
        try:
            value = meter([point.get_coord(i) for i in range(point.size())])
        except Finished:
            return False
        point.setBBO(repr(value).encode())
        return math.isfinite(value)

    def should_stop(_: Any) -> bool:
        return meter.status is not None

    for start in _starts(meter, rng):
        PyNomad.setCustomMegaIterEndCallback(should_stop)
        parameters = [
            "BB_OUTPUT_TYPE OBJ",
            "DISPLAY_DEGREE 0",
            f"MAX_BB_EVAL {meter.task.max_evals - meter.nfev}",
            # Seeding takes time in proportion to the seed.
            f"SEED {rng.integers(1000)}",
        ]
        PyNomad.optimize(blackbox, start.tolist(), [], [], parameters)
        if meter.status:
            return


NEED_A_BOX = {
    "differential_evolution": partial(_in_a_box, scipy.optimize.differential_evolution),
    "dual_annealing": partial(_in_a_box, scipy.optimize.dual_annealing),
}
PEERS: dict[str, Callable[[Meter, np.random.Generator], None]] = {
    "pycma": _pycma,
    "evosax": _evosax,
    "nelder_mead": partial(_scipy, "Nelder-Mead", adaptive=True, xatol=TIGHT, fatol=TIGHT),
    "powell": partial(_scipy, "Powell", xtol=TIGHT**0.5, ftol=TIGHT),
    "cobyqa": partial(_scipy, "COBYQA", final_tr_radius=TIGHT),
    "bfgs": partial(_scipy, "BFGS", gtol=TIGHT),
    "nomad": _nomad,
    **NEED_A_BOX,
    **SPECIALISTS,
}


def solve(peer: str, task: Task) -> Outcome:
    """Run a peer until it reaches the target, the budget or the time limit."""
    meter = Meter(task)
    # Peers warn freely about flat or infinite values, which these problems have.
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        PEERS[peer](meter, np.random.default_rng(task.seed))
    return meter.outcome()
