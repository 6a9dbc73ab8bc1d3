"""Design an equiripple low-pass filter as a finite-max problem, and check it against Remez.

Run: python examples/fir_filter.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal

import dgjax

ORDER = 20  # the filter has 2 * ORDER + 1 symmetric taps
PASS_EDGE, STOP_EDGE = 0.20, 0.26  # in cycles per sample
GRID = np.r_[np.linspace(0, PASS_EDGE, 1000), np.linspace(STOP_EDGE, 0.5, 1000)]
WANTED = (GRID <= PASS_EDGE).astype(float)


def errors(half: Array) -> Array:
    """Both signs of the error at each frequency, so that every piece is smooth."""
    response = half[0] + 2 * jnp.cos(2 * np.pi * np.outer(GRID, np.arange(1, ORDER + 1))) @ half[1:]
    return jnp.stack([response - WANTED, WANTED - response])


def ripple(taps: np.ndarray) -> float:
    return np.abs(np.abs(signal.freqz(taps, worN=GRID, fs=1)[1]) - WANTED).max()


def main() -> dict[str, float]:
    with jax.enable_x64(True):
        result = dgjax.minimize(dgjax.FiniteMax(errors), np.zeros(ORDER + 1))
        peaks = GRID[np.asarray(result.active).any(axis=0)]
    half = np.asarray(result.x)
    taps = np.r_[half[:0:-1], half]
    remez = signal.remez(len(taps), [0, PASS_EDGE, STOP_EDGE, 0.5], [1, 0], grid_density=128)
    figures = {"dgjax": ripple(taps), "remez": ripple(remez), "taps": np.abs(taps - remez).max()}
    print(f"{result.status.name} after {result.nfev} evaluations")
    print(f"ripple {figures['dgjax']:.6f}, Remez {figures['remez']:.6f}")
    print(f"the taps differ by at most {figures['taps']:.1e}")
    print("the error peaks at", peaks.round(3))
    return figures


if __name__ == "__main__":
    main()
