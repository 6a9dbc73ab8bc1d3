"""Tune the elastic-net penalty of a quantile regression by gradient descent through the solve.

The fit predicts the 0.8-quantile from 60 rows of the diabetes set that scikit-learn ships (Efron,
Hastie, Johnstone and Tibshirani, 2004). The other rows judge the penalty. Its ridge term keeps the
solution moving with it: under L1 alone the fit is a linear program, whose solution only jumps.

Run: python examples/tune_penalty.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_diabetes

import dgjax

QUANTILE, TRAINING_ROWS = 0.8, 60


def pinball(weights: Array, A: Array, b: Array) -> Array:
    errors = b - A @ weights
    return jnp.maximum(QUANTILE * errors, (QUANTILE - 1) * errors).mean()


def penalised(weights: Array, A: Array, b: Array, penalty: Array) -> Array:
    slopes = weights[1:]
    return pinball(weights, A, b) + penalty * (jnp.abs(slopes).sum() / 10 + slopes @ slopes)


def main(steps: int = 30) -> dict[str, float]:
    data = load_diabetes()
    A = np.c_[np.ones(len(data.target)), data.data / data.data.std(axis=0)]
    b = (data.target - data.target.mean()) / data.target.std()
    training, held_out = np.s_[:TRAINING_ROWS], np.s_[TRAINING_ROWS:]

    @jax.jit
    @jax.value_and_grad
    def held_out_loss(log_penalty: Array) -> Array:
        args = A[training], b[training], jnp.exp(log_penalty)
        fit = dgjax.minimize(penalised, np.zeros(A.shape[1]), args)
        return pinball(fit.x, A[held_out], b[held_out])

    with jax.enable_x64(True):
        log_penalty, adam = (
            jnp.log(1.5),
            optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5),
        )
        state, losses = adam.init(log_penalty), []
        for step in range(steps):
            loss, slope = held_out_loss(log_penalty)
            if step % 3 == 0:
                print(f"penalty {np.exp(log_penalty):.4f}  held-out loss {loss:.5f}")
            update, state = adam.update(slope, state)
            log_penalty, losses = log_penalty + update, [*losses, float(loss)]
        grid = [float(held_out_loss(jnp.log(v))[0]) for v in np.geomspace(0.003, 3, 13)]
    print(f"the best of a grid of {len(grid)} penalties: {min(grid):.5f}")
    return {"first": losses[0], "last": losses[-1], "grid": min(grid)}


if __name__ == "__main__":
    main()
