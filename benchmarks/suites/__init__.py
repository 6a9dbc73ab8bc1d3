"""The problems that the benchmarks use, beyond those of `dgjax.problems`."""
