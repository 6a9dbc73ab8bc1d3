"""Methods by name, and the choice that "auto" makes."""

from dgjax._methods.bundle.method import (
    AfterReadMaximum,
    AfterReadPieces,
    AfterReadSum,
    Bundle,
    CompositeMethod,
    FiniteMaxMethod,
    Pointed,
    PointedFiniteMax,
)
from dgjax._methods.clarke.settings import CG, MatCSG, Steepest
from dgjax._methods.limited.method import LimitedMemory
from dgjax._methods.protocol import Method
from dgjax._methods.subspace.method import Subspace

# A dense state takes 64 MB at n = 1000 and a solve 3 n^2 evaluations; both grow with the square.
_LARGEST_DENSE = 2000
# With gradients, its O(n^2) work in each of some 3n ticks is all that counts.
_LARGEST_DENSE_WITH_GRADIENTS = 1000

_BY_NAME: dict[str, Method] = {
    "bundle": Bundle(),
    "finite_max": FiniteMaxMethod(),
    "composite": CompositeMethod(),
    "subspace": Subspace(),
    "limited_memory": LimitedMemory(),
    "matcsg": MatCSG(),
    "cg": CG(),
    "steepest": Steepest(),
}


def choose(
    method: str | Method,
    n: int,
    suited: str = "bundle",
    gradients: bool = False,
    constrained: bool = False,
) -> Method:
    """The method for a name or a settings object, where `suited` is made for the objective."""
    if method == "auto" and gradients:
        large = n > _LARGEST_DENSE_WITH_GRADIENTS and not constrained
        method = "limited_memory" if large else suited
    chosen = _named(method, n, suited)
    if isinstance(chosen, LimitedMemory):
        if constrained or not gradients:
            raise ValueError(
                'method="limited_memory" needs jac= in minimize or minimize_batch, and takes '
                "bounds but no other constraints."
            )
    elif gradients and not chosen._learns_metric:
        raise ValueError(f'The method {chosen.name!r} uses values alone. Drop jac, or use "auto".')
    return chosen


def _named(method: str | Method, n: int, suited: str) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name or a settings object such as dgjax.Bundle(), got {method!r}."
        )
    if method == "auto" and n > _LARGEST_DENSE:
        return _BY_NAME["subspace"]
    if method == "auto":
        return _BY_NAME[suited]
    if method not in _BY_NAME:
        raise ValueError(f"Unknown method {method!r}. Choose from {['auto', *_BY_NAME]}.")
    if method == "composite" and suited != method:
        raise ValueError(
            'method="composite" needs a dgjax.Composite(inner, outer) for minimize or '
            "minimize_batch, or outer= for a Solver."
        )
    return _BY_NAME[method]


def can_read(chosen: Method, is_max: bool, was_read: bool) -> bool:
    """Whether rows from the trace may come before this method."""
    if chosen == _BY_NAME["finite_max"]:
        return is_max or was_read
    return chosen == _BY_NAME["bundle"] and not is_max


def after_reading(is_max: bool, one_maximum: bool) -> Method:
    return AfterReadPieces() if is_max else AfterReadMaximum() if one_maximum else AfterReadSum()


def to_differentiate(method: Method, n: int) -> Method:
    """The method that solves again from a result of `method`, for its derivative."""
    if isinstance(method, LimitedMemory):
        return method
    if n > _LARGEST_DENSE:
        raise ValueError(
            f"A solve with {n:,} variables can be differentiated only with jac= and the method "
            f'"limited_memory"; the limit is otherwise {_LARGEST_DENSE:,}.'
        )
    return PointedFiniteMax() if method._sees_pieces else Pointed()
