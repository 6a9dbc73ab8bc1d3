"""The solvers that dgjax is compared with."""
