"""The four tasks of the training benchmark, all in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from examples import train_mlp, worst_class_error


class Task(NamedTuple):
    start: Callable[[int], Any]  # parameters for a seed
    loss: Callable[[Any, Any], Array]  # of parameters and a batch
    sample: Callable[[Array], Any]  # a batch for a key
    everything: Any  # the batch on which the final loss is taken
    differentiable: bool = True


def mlp() -> Task:
    rows, _ = train_mlp.load()
    graph = nnx.graphdef(train_mlp.build(0))
    return Task(
        lambda seed: nnx.state(train_mlp.build(seed)),
        lambda params, batch: train_mlp.cross_entropy(nnx.merge(graph, params), batch),
        lambda key: train_mlp.sample(key, rows),
        rows,
    )


def worst_class() -> Task:
    rows, _ = worst_class_error.load()
    start = worst_class_error.logistic_regression(rows)
    return Task(
        lambda seed: start,
        worst_class_error.worst_class_error,
        lambda key: worst_class_error.sample(key, rows),
        rows,
        differentiable=False,
    )


def cvar(instruments: int = 200, factors: int = 20, scenarios: int = 8192) -> Task:
    """Hedge a liability: the mean of the worst tenth of losses, on batches of 128 scenarios.

    Returns follow a factor model with heavy tails, and factors whose sizes fall off as 1/rank.
    """
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(4, (scenarios, factors)) / np.arange(1, factors + 1)
    returns = shocks @ rng.normal(size=(factors, instruments))
    returns += 0.1 * rng.standard_t(4, returns.shape)
    liability = returns @ rng.normal(0, 0.2, instruments) + 0.1 * rng.standard_t(4, scenarios)
    table = jnp.asarray(returns, jnp.float32), jnp.asarray(liability, jnp.float32)

    def loss(holdings: Array, batch: tuple[Array, Array]) -> Array:
        shortfall = batch[1] - batch[0] @ holdings
        return jax.lax.top_k(shortfall, len(shortfall) // 10)[0].mean()

    def sample(key: Array) -> tuple[Array, Array]:
        chosen = jax.random.randint(key, (128,), 0, scenarios)
        return table[0][chosen], table[1][chosen]

    return Task(lambda seed: jnp.zeros(instruments, jnp.float32), loss, sample, table)


def pushing(knots: int = 30, substeps: int = 4, dt: float = 0.025) -> Task:
    """Steer a round finger, open loop, so that it pushes a puck with dry friction to a goal.

    Contact is a stiff spring that acts only while the two overlap. The loss never changes.
    """
    reach, stiffness, friction = 0.3, 300.0, 1.0
    goal = jnp.array([1.2, 0.8], jnp.float32)

    def length(vector: Array) -> Array:
        return jnp.sqrt(vector @ vector + 1e-12)

    def advance(state: tuple[Array, ...], command: Array) -> tuple[tuple[Array, ...], Array]:
        finger, puck, velocity = state
        finger = finger + dt * command
        distance = length(puck - finger)
        velocity += dt * stiffness * jnp.maximum(reach - distance, 0) * (puck - finger) / distance
        velocity *= jnp.maximum(1 - dt * friction / length(velocity), 0)
        return (finger, puck + dt * velocity, velocity), distance

    def loss(commands: Array, batch: None) -> Array:
        start = tuple(jnp.array(v, jnp.float32) for v in ([0, 0], [0.5, 0], [0, 0]))
        (_, puck, velocity), distances = jax.lax.scan(
            advance, start, jnp.repeat(commands, substeps, axis=0)
        )
        approach = jnp.maximum(distances.min() - reach, 0)
        return length(puck - goal) + length(velocity) + approach + 0.1 * jnp.mean(commands**2)

    def start(seed: int) -> Array:
        return 0.1 * jax.random.normal(jax.random.key(seed), (knots, 2), jnp.float32)

    return Task(start, loss, lambda key: None, None)


TASKS: dict[str, Callable[[], Task]] = {
    "mlp": mlp,
    "worst_class": worst_class,
    "cvar": cvar,
    "pushing": pushing,
}
