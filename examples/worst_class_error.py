"""Tune a linear classifier directly on its worst-class error, whose gradient is zero everywhere.

The baseline, and the starting point, is logistic regression with balanced class weights and a
cross-validated penalty. The data is the handwritten digits set that scikit-learn ships (Alpaydin
and Kaynak, UCI Machine Learning Repository), reduced to five principal components so that some
digits are much harder than others.

Run: python examples/worst_class_error.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split

import dgjax

Rows = tuple[Array, Array]
Params = dict[str, Array]
CLASSES = 10
COMPONENTS = 5
BATCH_SIZE = 512


def load(split: int = 0) -> tuple[Rows, Rows]:
    """Training rows and a held-out third."""
    pixels, labels = load_digits(return_X_y=True)
    x, x_held, y, y_held = train_test_split(
        pixels, labels, test_size=1 / 3, stratify=labels, random_state=split
    )
    reduce = PCA(COMPONENTS, whiten=True).fit(x).transform
    train, held = (jnp.asarray(reduce(part), jnp.float32) for part in (x, x_held))
    return (train, jnp.asarray(y)), (held, jnp.asarray(y_held))


def logistic_regression(rows: Rows) -> Params:
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    penalty = "alpha" if "alpha" in model.get_params() else "C"  # C became 1 / alpha in 1.10
    search = GridSearchCV(model, {penalty: [0.1, 1, 10]}, cv=3)
    fit = search.fit(*map(np.asarray, rows)).best_estimator_
    return {
        "weights": jnp.asarray(fit.coef_, jnp.float32),
        "bias": jnp.asarray(fit.intercept_, jnp.float32),
    }


def worst_class_error(params: Params, rows: Rows) -> Array:
    x, y = rows
    scores = params["weights"] @ x.T + params["bias"][:, None]
    member = jnp.arange(CLASSES)[:, None] == y[None]
    own, rival = jnp.where(member, scores, 0).sum(0), jnp.where(member, -jnp.inf, scores).max(0)
    # Ties and NaNs count as errors, so that degenerate scores earn nothing.
    wrong, member = (~(own > rival)).astype(x.dtype), member.astype(x.dtype)
    return jnp.max(member @ wrong / jnp.maximum(member.sum(axis=1), 1))


def sample(key: Array, rows: Rows) -> Rows:
    chosen = jax.random.randint(key, (BATCH_SIZE,), 0, len(rows[1]))
    return rows[0][chosen], rows[1][chosen]


@jax.jit
def tune(params: Params, rows: Rows, keys: Array) -> Params:
    optimizer = dgjax.optimizer("subspace")

    def step(carry: tuple[Params, Any], key: Array) -> tuple[tuple[Params, Any], None]:
        params, state = carry
        updates, state = optimizer.update(
            None, state, params, value_fn=worst_class_error, rows=sample(key, rows)
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), keys)[0][0]


def main(steps: int = 1000, splits: int = 3) -> dict[str, dict[str, float]]:
    """Print and return each classifier's worst-class error, averaged over splits of the data."""
    errors: dict[str, list[list[Array]]] = {"logistic": [], "dgjax": []}
    for split in range(splits):
        train, held = load(split)
        baseline = logistic_regression(train)
        tuned = tune(baseline, train, jax.random.split(jax.random.key(split), steps))
        for name, params in [("logistic", baseline), ("dgjax", tuned)]:
            errors[name].append([worst_class_error(params, rows) for rows in (train, held)])
    figures = {}
    for name, table in errors.items():
        training, held_out = map(float, np.mean(table, axis=0))
        figures[name] = {"training": training, "held_out": held_out}
        print(f"{name:8} worst-class error: training {training:.1%}, held out {held_out:.1%}")
    return figures


if __name__ == "__main__":
    main()
