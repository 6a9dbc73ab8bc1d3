"""Problems whose values come with Gaussian noise. They are scored without it."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.suites import outside, packaged, raw
from benchmarks.suites.outside import OutsideProblem


class NoisyProblem(NamedTuple):
    exact: OutsideProblem
    relative: float = 0.0
    additive: float = 0.0

    def observed(self, rng: np.random.Generator) -> Callable[[np.ndarray], float]:
        def fun(x: np.ndarray) -> float:
            value, draw = self.exact.fun(x, *self.exact.args), rng.standard_normal()
            return float(value + (self.relative * value + self.additive) * draw)

        return fun


def _fits() -> Iterator[OutsideProblem]:
    sizes, losses = (3, 6, 10), ("absolute", "largest")
    for position, (n, loss) in enumerate(product(sizes, losses)):
        rng = np.random.default_rng(n)
        A = rng.normal(size=(10 * n, n))
        b = A @ rng.normal(size=n) + 0.3 * rng.laplace(size=10 * n)
        optimum = raw.least_value(loss, A, b)
        yield outside.fit(
            raw.residuals,
            raw.LOSSES[loss],
            name=f"{loss}/{n}",
            x0=np.zeros(n),
            args=(A, b),
            optimum=optimum,
            unit=raw.LOSSES[loss](-b) - optimum,
            convex=True,
            held_out=outside.is_held_out(position),
        )


def _with_noise(suite: Callable, **noise: float) -> Callable[[], list[NoisyProblem]]:
    return lambda: [NoisyProblem(problem, **noise) for problem in suite()]


SETS = {
    "more_wild+0.1%": _with_noise(packaged.more_wild, relative=1e-3),
    "more_wild+1%": _with_noise(packaged.more_wild, relative=1e-2),
    "more_wild_l1+0.1%": _with_noise(packaged.more_wild_l1, relative=1e-3),
    "more_wild_l1+1%": _with_noise(packaged.more_wild_l1, relative=1e-2),
    "fits+0.002": _with_noise(_fits, additive=0.002),
    "fits+0.02": _with_noise(_fits, additive=0.02),
}
