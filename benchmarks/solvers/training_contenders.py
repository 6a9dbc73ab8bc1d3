"""The optimizers of the training benchmark. Each has two knobs: a step and a radius."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES, Sep_CMA_ES
from jax import Array

import dgjax

POPULATION = 32
Loss = Callable[[Array, Any], Array]


class Run(NamedTuple):
    """An optimizer under way: `update(state, key, batch)` gives the next state."""

    state: Any
    update: Callable[[Any, Array, Any], Any]
    params: Callable[[Any], Array]
    evaluations: Callable[[Any], Array]


class Setup(NamedTuple):
    loss: Loss
    start: Array
    key: Array
    budget: int
    step: Array  # the knobs multiply each contender's usual values
    radius: Array


def _decaying(first: Array, steps: int) -> optax.Schedule:
    return lambda count: first * optax.cosine_decay_schedule(1.0, steps)(count)


def _follow(setup: Setup, optimizer: optax.GradientTransformationExtraArgs) -> Run:
    def update(carry: Any, key: Array, batch: Any) -> Any:
        x, state = carry
        updates, state = optimizer.update(None, state, x, value_fn=setup.loss, batch=batch)
        return x + updates, state

    state = setup.start, optimizer.init(setup.start)
    return Run(state, update, lambda carry: carry[0], lambda carry: carry[1].nfev)


def dgjax_tuned(setup: Setup) -> Run:
    knobs = {"first_step": 0.01 * setup.step, "min_width": 0.003 * setup.radius}
    return _follow(setup, dgjax.optimizer(seed=setup.key, **knobs))


def dgjax_untuned(setup: Setup) -> Run:
    return _follow(setup, dgjax.optimizer(seed=setup.key))


def spsa(setup: Setup) -> Run:
    """Spall's gain sequences, with his exponents and a stability constant of a tenth of the run."""
    stability = setup.budget / 20

    def update(carry: Any, key: Array, batch: Any) -> Any:
        x, count = carry
        gain = 0.003 * setup.step * (1 + count / stability) ** -0.602
        width = 0.1 * setup.radius * (1 + count) ** -0.101
        signs = jax.random.rademacher(key, x.shape, x.dtype)
        rise = setup.loss(x + width * signs, batch) - setup.loss(x - width * signs, batch)
        return x - gain * rise / (2 * width) * signs, count + 1

    return Run((setup.start, 0), update, lambda carry: carry[0], lambda carry: 2 * carry[1])


def _evolve(setup: Setup, strategy: Any, settings: Any) -> Run:
    def update(state: Any, key: Array, batch: Any) -> Any:
        population, state = strategy.ask(key, state, settings)
        values = jax.vmap(setup.loss, (0, None))(population, batch)
        return strategy.tell(key, population, values, state, settings)[0]

    state = strategy.init(setup.key, setup.start, settings)
    return Run(state, update, lambda s: s.mean, lambda s: POPULATION * s.generation_counter)


def open_es(setup: Setup) -> Run:
    """Antithetic pairs and centred ranks, fed to Adam with a cosine decay."""
    adam = optax.adam(_decaying(0.03 * setup.step, setup.budget // POPULATION))
    strategy = Open_ES(
        POPULATION, setup.start, optimizer=adam, std_schedule=lambda _: 0.03 * setup.radius
    )
    return _evolve(setup, strategy, strategy.default_params)


def sep_cma_es(setup: Setup) -> Run:
    """The knobs are the learning rate of the mean and the first standard deviation."""
    strategy = Sep_CMA_ES(POPULATION, setup.start)
    settings = strategy.default_params.replace(c_mean=setup.step, std_init=0.03 * setup.radius)
    return _evolve(setup, strategy, settings)


def adam(setup: Setup) -> Run:
    """True gradients, for as many steps as the evolution strategies take."""
    optimizer = optax.adam(_decaying(0.03 * setup.step, setup.budget // POPULATION))

    def update(carry: Any, key: Array, batch: Any) -> Any:
        x, state, count = carry
        updates, state = optimizer.update(jax.grad(setup.loss)(x, batch), state)
        return x + updates, state, count + 1

    state = setup.start, optimizer.init(setup.start), jnp.int32(0)
    return Run(state, update, lambda carry: carry[0], lambda carry: POPULATION * carry[2])


CONTENDERS: dict[str, Callable[[Setup], Run]] = {
    "dgjax": dgjax_tuned,
    "dgjax-untuned": dgjax_untuned,
    "SPSA": spsa,
    "OpenES": open_es,
    "Sep-CMA-ES": sep_cma_es,
    "Adam": adam,
}
