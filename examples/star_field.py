"""Fit every star and small galaxy of the Hubble eXtreme Deep Field as one batch, with error bars.

The photograph is NASA's, in the public domain, as scikit-image ships it. Each source gets a round
Gaussian on a level background, within bounds of its own. Huber's loss keeps a neighbour from
pulling the fit, and pixels that are saturated or beyond the edge are NaN.

Run: python examples/star_field.py [picture.png]
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from scipy import ndimage
from skimage.data import hubble_deep_field

import dgjax

REACH, SATURATED, FAINTEST = 4, 250, 20
OFFSETS = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]


def model(star: dict[str, Any], places: Array) -> Array:
    distances = (places[0] - star["row"]) ** 2 + (places[1] - star["column"]) ** 2
    return star["height"] * jnp.exp(-distances / (2 * star["width"] ** 2)) + star["sky"]


def loss(star: dict[str, Any], places: Array, pixels: Array) -> Array:
    return jnp.nansum(optax.huber_loss(model(star, places), pixels, delta=8.0))


def cut_out(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each pixel around each peak, and its value."""
    smooth = ndimage.gaussian_filter(image, 1.0)
    bright = smooth > np.median(image) + FAINTEST
    peaks = np.argwhere(bright & (smooth == ndimage.maximum_filter(smooth, 2 * REACH + 1)))
    places = peaks[:, :, None, None] + OFFSETS
    padded = np.pad(np.where(image < SATURATED, image, np.nan), REACH, constant_values=np.nan)
    return places, padded[places[:, 0] + REACH, places[:, 1] + REACH]


def limits(places: np.ndarray, pixels: np.ndarray) -> tuple[dict, dict, dict]:
    """The starts, and the lower and upper bounds. A number serves all, and an array each star."""
    row, column = places[:, :, REACH, REACH].T.astype(float)
    darkest, brightest = np.nan_to_num(np.nanquantile(pixels, [0, 1], axis=(1, 2)))
    start = {"row": row, "column": column, "height": brightest - darkest, "sky": darkest}
    lower = {"row": row - 2, "column": column - 2, "height": 0, "sky": 0, "width": 0.4}
    upper = {"row": row + 2, "column": column + 2, "height": 2000, "sky": brightest, "width": 8}
    return start | {"width": np.full(len(row), 1.5)}, lower, upper


def draw(image: np.ndarray, stars: dict, errors: dict, usable: np.ndarray, path: Path) -> None:
    figure, (sky, chart) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    sky.imshow(image[:300, :345], cmap="gray")
    sky.autoscale(False)
    colours = np.where(usable, "tab:cyan", "tab:orange")
    sky.scatter(stars["column"], stars["row"], 50 * stars["width"], "none", edgecolors=colours)
    sky.set(title="A corner of the field; orange fits end on a bound", xticks=[], yticks=[])
    height, width = stars["height"][usable], stars["width"][usable]
    bars = errors["width"][usable], errors["height"][usable]
    chart.errorbar(height, width, *bars, fmt=".", markersize=2, elinewidth=0.3, alpha=0.6)
    chart.set(xlabel="height", ylabel="width in pixels", xlim=(0, 350), ylim=(0, 4))
    chart.set_title(f"{usable.sum():,} sources, with their standard errors")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(picture: Path | None = None) -> tuple[dgjax.Result, dict[str, Array], np.ndarray]:
    image = hubble_deep_field()[..., 1].astype(float)
    data = cut_out(image)
    start, lower, upper = limits(*data)

    def error_bars(x: Any, data: Any, bounds: Any) -> Any:
        return dgjax.standard_errors(loss, x, data, bounds=bounds)

    bounds = jax.tree.map(lambda side: side + np.zeros(len(start["row"])), (lower, upper))
    started = time.perf_counter()
    with jax.enable_x64(True):
        fits = dgjax.minimize_batch(loss, start, data, bounds=bounds)
        errors = jax.device_get(jax.vmap(error_bars)(fits.x, data, bounds))
    seconds = time.perf_counter() - started

    # A variable that ends on a bound has no error bar.
    usable = fits.success & np.isfinite(list(errors.values())).all(axis=0)
    print(fits.message)
    print(f"{seconds:.1f} s with compilation; {np.isnan(data[1]).any((1, 2)).sum()} lack pixels")
    print(f"{usable.sum():,} lie inside their bounds, and are placed to a median of", end=" ")
    print(f"{np.median(errors['row'][usable]):.3f} pixels")
    if picture is not None:
        draw(image, fits.x, errors, usable, picture)
    return fits, errors, usable


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
