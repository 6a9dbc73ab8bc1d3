"""The row method: Levenberg-Marquardt steps on convex terms of a smooth vector function."""
