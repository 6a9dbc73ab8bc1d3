"""Derivatives at a solution: of the solve itself, and its standard errors."""
