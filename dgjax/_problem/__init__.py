"""The boundary: pytrees, scale, bounds and constraints become a flat problem."""
