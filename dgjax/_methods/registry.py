"""Methods by name, and the choice that "auto" makes."""

from dgjax._methods.bundle.method import Bundle, FiniteMaxMethod
from dgjax._methods.clarke.settings import CG, MatCSG, Steepest
from dgjax._methods.composite.method import CompositeMethod
from dgjax._methods.protocol import Method
from dgjax._methods.subspace.method import Subspace

# A dense state takes 64 MB at n = 1000 and a solve 3 n^2 evaluations; both grow with the square.
_LARGEST_DENSE = 2000

_BY_NAME: dict[str, Method] = {
    "bundle": Bundle(),
    "finite_max": FiniteMaxMethod(),
    "composite": CompositeMethod(),
    "subspace": Subspace(),
    "matcsg": MatCSG(),
    "cg": CG(),
    "steepest": Steepest(),
}


def choose(method: str | Method, n: int, suited: str = "bundle") -> Method:
    """The method for a name or a settings object, where `suited` is made for the objective."""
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
