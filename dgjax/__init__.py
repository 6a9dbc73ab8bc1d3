"""Minimise nonsmooth functions from their values alone."""

from dgjax import plot, problems
from dgjax._frontends.batch import minimize_batch
from dgjax._frontends.discrete_grad import value_and_discrete_grad
from dgjax._frontends.explain import explain
from dgjax._frontends.minimize import minimize
from dgjax._frontends.multistart import multistart
from dgjax._frontends.numerics import discrete_gradients, min_norm_point
from dgjax._frontends.optimizer import optimizer
from dgjax._frontends.scipy import scipy_method
from dgjax._frontends.solver import Solver
from dgjax._frontends.standard_errors import standard_errors
from dgjax._methods.bundle.phase import Bundle
from dgjax._methods.clarke.phase import CG, MatCSG, Steepest
from dgjax._methods.subspace.phase import Subspace
from dgjax._problem.structured import Composite, FiniteMax
from dgjax._result import Result
from dgjax._status import Status, Step

__all__ = [
    "CG",
    "Bundle",
    "Composite",
    "FiniteMax",
    "MatCSG",
    "Result",
    "Solver",
    "Status",
    "Steepest",
    "Step",
    "Subspace",
    "discrete_gradients",
    "explain",
    "min_norm_point",
    "minimize",
    "minimize_batch",
    "multistart",
    "optimizer",
    "plot",
    "problems",
    "scipy_method",
    "standard_errors",
    "value_and_discrete_grad",
]
