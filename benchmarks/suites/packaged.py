"""The suites that come in packages of their own: Moré and Wild, Hock and Schittkowski, and BBOB."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.suites import outside
from benchmarks.suites.outside import OutsideProblem

_UNIMODAL = (1, 2, 5, 6, *range(8, 15))


def _more_wild_residuals(fun: Callable, clip: bool, x: np.ndarray) -> np.ndarray:
    return fun(np.maximum(x, 0) if clip else x)


def _more_wild(l1: bool) -> Iterator[OutsideProblem]:
    import optimagic

    published, known = (
        optimagic.get_benchmark_problems("more_wild"),
        outside.best_known("more_wild_l1"),
    )
    family = {name: re.sub(r"(_\d+)?(_(good|bad)_start)?$", "", name) for name in known}
    families = list(dict.fromkeys(family.values()))
    loss = outside.absolute_values if l1 else outside.squares
    for name, entry in known.items():
        problem = published[name]
        residuals = partial(_more_wild_residuals, problem["noise_free_fun"], l1 and entry["clip"])
        x0 = np.array(problem["inputs"]["params"], float)
        optimum = entry["best"] if l1 else problem["solution"]["value"]
        yield outside.fit(
            residuals,
            loss,
            name=name,
            x0=x0,
            optimum=optimum,
            unit=loss(residuals(x0)) - optimum,
            convex=name.startswith("linear"),
            held_out=outside.is_held_out(families.index(family[name])),
        )


def more_wild() -> list[OutsideProblem]:
    return list(_more_wild(l1=False))


def more_wild_l1() -> list[OutsideProblem]:
    return list(_more_wild(l1=True))


def _constraints(problem: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at_most_zero = np.r_[problem.aub @ x - problem.bub, problem.cub(x)]
    return at_most_zero, np.r_[problem.aeq @ x - problem.beq, problem.ceq(x)]


def hs() -> list[OutsideProblem]:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    problems = []
    for position, (name, optimum) in enumerate(outside.best_known("hock_schittkowski").items()):
        problem = s2mpj_load(name)
        bounded = np.isfinite([problem.xl, problem.xu]).any()
        problems.append(
            OutsideProblem(
                name=name,
                fun=problem.fun,
                x0=np.array(problem.x0, float),
                optimum=optimum,
                unit=max(1, abs(optimum)),
                convex=False,
                held_out=outside.is_held_out(position),
                constraints=partial(_constraints, problem),
                bounds=(problem.xl, problem.xu) if bounded else None,
            )
        )
    return problems


def _bbob(functions: Iterable[int]) -> Iterator[OutsideProblem]:
    import cocoex

    for position, function in enumerate(functions):
        for n in (5, 20):
            problem = cocoex.BareProblem("bbob", function, n, 1)
            yield OutsideProblem(
                name=f"f{function}/{n}",
                fun=problem,
                x0=np.random.default_rng([function, n]).uniform(-4, 4, n),
                optimum=problem.best_value(),
                unit=1.0,
                search_box=np.full((n, 2), [-5.0, 5.0]),
                convex=False,
                held_out=outside.is_held_out(position),
            )


def bbob_unimodal() -> list[OutsideProblem]:
    return list(_bbob(_UNIMODAL))


def bbob_multimodal() -> list[OutsideProblem]:
    """The other 13 functions, the step ellipsoid among them."""
    return list(_bbob(function for function in range(1, 25) if function not in _UNIMODAL))
