"""Train a Flax MLP with 2,410 parameters on minibatches, from loss values alone.

The baseline is Adam with true gradients, on the same batches. The data is the handwritten digits
set that scikit-learn ships (Alpaydin and Kaynak, UCI Machine Learning Repository).

Run: python examples/train_mlp.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import dgjax

Rows = tuple[Array, Array]
BATCH_SIZE = 64


def load() -> tuple[Rows, Rows]:
    """Training rows and a held-out third, with pixels centred and scaled to about one."""
    pixels, labels = load_digits(return_X_y=True)
    x, x_held, y, y_held = train_test_split(
        pixels, labels, test_size=1 / 3, stratify=labels, random_state=0
    )
    train, held = (jnp.asarray((part - x.mean(axis=0)) / 8, jnp.float32) for part in (x, x_held))
    return (train, jnp.asarray(y)), (held, jnp.asarray(y_held))


def build(seed: int) -> nnx.Module:
    rngs = nnx.Rngs(seed)
    return nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs))


def cross_entropy(model: Any, rows: Rows) -> Array:
    x, y = rows
    return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()


def sample(key: Array, rows: Rows) -> Rows:
    chosen = jax.random.randint(key, (BATCH_SIZE,), 0, len(rows[1]))
    return rows[0][chosen], rows[1][chosen]


@nnx.jit
def step_without_gradients(model: nnx.Module, optimizer: nnx.Optimizer, batch: Rows) -> None:
    graph, params = nnx.split(model)

    def loss(params: nnx.State, batch: Rows) -> Array:
        return cross_entropy(nnx.merge(graph, params), batch)

    # Flax insists on a tree of gradients; dgjax ignores it.
    optimizer.update(model, jax.tree.map(jnp.zeros_like, params), value_fn=loss, batch=batch)


@nnx.jit
def step_with_gradients(model: nnx.Module, optimizer: nnx.Optimizer, batch: Rows) -> None:
    optimizer.update(model, nnx.grad(cross_entropy)(model, batch))


def main(steps: int = 600) -> dict[str, float]:
    """Print and return each optimizer's accuracy on the held-out rows."""
    train, (x_held, y_held) = load()
    next_batch = jax.jit(lambda index: sample(jax.random.fold_in(jax.random.key(0), index), train))
    accuracy = {}
    for name, transformation, step in [
        ("dgjax", dgjax.optimizer(), step_without_gradients),
        ("adam", optax.adam(1e-2), step_with_gradients),
    ]:
        model: Any = build(seed=0)
        optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
        for index in range(steps):
            step(model, optimizer, next_batch(index))
        accuracy[name] = float(jnp.mean(model(x_held).argmax(axis=1) == y_held))
        loss = cross_entropy(model, train)
        print(f"{name:6} training loss {loss:.4f}, held-out accuracy {accuracy[name]:.1%}")
    return accuracy


if __name__ == "__main__":
    main()
