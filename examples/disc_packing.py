"""Pack equal discs into the smallest circle: a maximum under curved constraints.

The picture draws each multiplier as the force between two discs.

Run: python examples/disc_packing.py  (needs the `plot` extra)
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import dgjax


def reaches(centres: Array) -> Array:
    return 1 + jnp.linalg.norm(centres, axis=1)


def overlaps(centres: Array) -> Array:
    first, second = np.triu_indices(len(centres), 1)
    return 2 - jnp.linalg.norm(centres[first] - centres[second], axis=1)


def draw(result: dgjax.Result, path: Path) -> None:
    figure = Figure(figsize=(4, 4), layout="constrained")
    ax, centres, radius = figure.subplots(), np.asarray(result.x), result.fun
    ax.add_patch(Circle((0, 0), radius, fill=False))
    for centre, holds_the_wall in zip(centres, result.active, strict=True):
        ax.add_patch(Circle(centre, 1, color="C0" if holds_the_wall else "C7", alpha=0.3))
    pairs = np.transpose(np.triu_indices(len(centres), 1))
    for pair, force in zip(pairs, result.multipliers / result.multipliers.max(), strict=True):
        ax.plot(*centres[pair].T, color="C3", linewidth=5 * force, solid_capstyle="round")
    limits = (-1.02 * radius, 1.02 * radius)
    ax.set(xlim=limits, ylim=limits, aspect=1, title=f"{len(centres)} discs, radius {radius:.4f}")
    ax.set_axis_off()
    figure.savefig(path, dpi=90)


def main(count: int = 12, picture: Path = Path("disc_packing.png")) -> dgjax.Result:
    spiral = np.sqrt(np.arange(count) + 0.5) * np.exp(2.4j * np.arange(count))
    overlapping = np.c_[spiral.real, spiral.imag].astype(np.float32)
    result = dgjax.minimize(dgjax.FiniteMax(reaches), overlapping, constraints=overlaps)
    print(f"{result.status.name} after {result.nfev} evaluations: radius {result.fun:.4f}")
    draw(result, picture)
    print(f"drew {picture}")
    return result


if __name__ == "__main__":
    main()
