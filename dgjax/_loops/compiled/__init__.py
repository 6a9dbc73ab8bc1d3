"""One JAX objective, compiled together with the machine."""
