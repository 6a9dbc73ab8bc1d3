"""Test problems with known optima.

>>> from dgjax import problems
>>> fit = problems.from_data([[1.0], [1.0]], [0.0, 3.0], "abs")
>>> fit.optimum
1.5
"""

from dgjax.problems._fits import LOSSES, from_data
from dgjax.problems._problem import Problem
from dgjax.problems._real import real
from dgjax.problems._scalable import scalable
from dgjax.problems._synthetic import generate, large, synthetic

__all__ = ["LOSSES", "Problem", "from_data", "generate", "large", "real", "scalable", "synthetic"]
