"""The minimal-norm quadratic program on the simplex."""
