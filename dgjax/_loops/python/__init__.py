"""Objectives that are evaluated outside JAX, one tick per dispatch."""
