"""Numerical parts that know nothing of methods or drivers."""
