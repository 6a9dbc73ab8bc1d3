"""Fit a differential equation to counts with outliers, in the L1 norm and by least squares.

The simulator is SciPy's, so JAX never sees it. `Composite` needs only its residuals.

Run: python examples/ode_fit.py  (needs the `plot` extra)
"""

from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import dgjax

DAYS = np.arange(0.0, 61.0, 2.0)
POPULATION = 50_000
TRUTH = {"infection": 0.42, "recovery": 0.14, "first_cases": 25.0}
LOSSES: dict[str, Callable[[Array], Array]] = {
    "L1": lambda residuals: jnp.abs(residuals).sum(),
    "least squares": lambda residuals: residuals @ residuals,
}


def infected(p: dict[str, float], days: np.ndarray = DAYS) -> np.ndarray:
    """The SIR model of an epidemic."""

    def rates(_: float, state: np.ndarray) -> list[float]:
        new_cases = p["infection"] * state[0] * state[1] / POPULATION
        return [-new_cases, new_cases - p["recovery"] * state[1]]

    start = [POPULATION - p["first_cases"], p["first_cases"]]
    return solve_ivp(rates, (0, days[-1]), start, "DOP853", days, rtol=1e-10, atol=1e-10).y[1]


def reported_cases() -> np.ndarray:
    """Generated counts. Four reports were lost, and entered as zero."""
    counts = np.random.default_rng(0).poisson(infected(TRUTH)).astype(float)
    counts[[12, 14, 15, 18]] = 0
    return counts


def draw(counts: np.ndarray, fits: dict[str, dgjax.Result], path: Path) -> None:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    ax, days = figure.subplots(), np.linspace(0, DAYS[-1], 300)
    ax.plot(DAYS, counts, "k.", label="reported")
    for name, fit in fits.items():
        ax.plot(days, infected(fit.x, days), label=name)
    ax.set(xlabel="day", ylabel="infected")
    ax.legend()
    figure.savefig(path, dpi=90)


def main(picture: Path = Path("ode_fit.png")) -> dict[str, dgjax.Result]:
    counts, fits = reported_cases(), {}
    guess = {"infection": 0.3, "recovery": 0.1, "first_cases": 10.0}
    for name, loss in LOSSES.items():
        objective = dgjax.Composite(lambda p: infected(p) - counts, loss)
        fit = fits[name] = dgjax.minimize(objective, guess, bounds=(0, None), jit=False)
        found = ", ".join(f"{key} {fit.x[key]:.3f} ({value})" for key, value in TRUTH.items())
        print(f"{name}: {fit.status.name} after {fit.nfev} simulations: {found}")
    draw(counts, fits, picture)
    print(f"the true values are in brackets; drew {picture}")
    return fits


if __name__ == "__main__":
    main()
