import jax
import jax.numpy as jnp

from benchmarks import kernels


def test_trips_are_counted_as_they_run_and_kernels_grow_with_them():
    def nested(x, outer, inner):
        squares = lambda _, x: jax.lax.fori_loop(0, inner, lambda _, x: jnp.sin(x @ x), x)
        return jax.lax.fori_loop(0, outer, squares, x)

    x = jnp.eye(30)
    program = kernels.compiled(nested, x, 0, 0)
    few, many = (kernels.kernels_and_trips(program, x, 3, inner) for inner in (2, 7))
    assert (few[1], many[1]) == (3 + 3 * 2, 3 + 3 * 7)
    # A product and a sine, and at most the counter's step, its test and their copies.
    assert 2 <= (many[0] - few[0]) / (3 * 5) <= 6


def test_a_loop_that_a_cpu_would_run_as_one_kernel_is_counted_too():
    x = jnp.ones(2)
    program = kernels.compiled(lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: x**2, x), x, 0)
    assert kernels.kernels_and_trips(program, x, 7)[1] == 7


def test_a_call_that_is_still_running_is_not_counted():
    loop = jax.jit(lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: jnp.sin(x @ x), x))
    x = jnp.eye(200)
    program = loop.lower(x, 0).compile()
    earlier = program(x, 1000)
    assert kernels.kernels_and_trips(program, x, 5)[1] == 5
    assert earlier.is_ready()
