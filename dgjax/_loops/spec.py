"""What stays fixed during a run, and the way from its arrays to the user's terms and back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax._engine.states import NAMES
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._messages import NoiseReport
from dgjax._result import History, Info, Result
from dgjax._space.layout import Layout, is_traced, namespace
from dgjax._space.objective import Constraints, Description
from dgjax._space.space import Space
from dgjax._storage.snapshot import Snapshot, require_match, signature


@dataclasses.dataclass(frozen=True)
class ProblemSpec:
    """Turns the machine's flat arrays back into the user's terms, and back again on resuming."""

    machine: Machine
    layout: Layout  # that of this call; a cached machine's may hold other labels
    space: Space
    limits: Limits
    description: Description
    checksum: np.ndarray | None = None  # of the data

    def result(self, info: Info, history: History | None, snapshot: Snapshot | None) -> Result:
        (pieces, equalities), weights, multipliers = (
            self.description,
            info.weights,
            info.multipliers,
        )
        if weights is not None and pieces is not None:
            weights = pieces.unflatten(weights)
        if equalities and multipliers is not None:
            multipliers = Constraints.multipliers(multipliers, equalities)
        njev, failed = info.gradients or (0 * info.nfev, info.nfev < 0)
        layout = self.layout.unlabelled if is_traced(info.floats) else self.layout
        return Result(
            x=layout.assemble(info.floats, self.space.rest),
            fun=info.fun,
            status=info.status,
            nfev=info.nfev,
            njev=njev,
            _jac_failed=failed,
            _roughness=info.roughness or NoiseReport(),
            nit=info.nit,
            gap=info.gap,
            stationarity=info.stationarity,
            radius=info.radius,
            violation=info.violation,
            weights=weights,
            multipliers=multipliers,
            aux=info.aux,
            history=history,
            method=self.machine.method.name,
            _float32=layout.dtype == np.float32,
            _snapshot=snapshot,
        )

    def snapshot(self, trees: dict[str, Any], **extra: Any) -> Snapshot:
        trees = {**trees, "space": self.space.geometry, "tol": self.limits.tol}
        trees["checksum"] = self.checksum
        return Snapshot(trees, signature(self.machine, **extra))

    def require_match(self, snapshot: Snapshot, **extra: Any) -> None:
        require_match(snapshot, signature(self.machine, **extra), self.space)

    def reopens(self, snapshot: Snapshot) -> Any:
        """Whether a stored certificate will not do: `tol` is tighter, or some datum differs.

        That is no error if f has kept its value, since another machine may round the data anew.
        """
        tighter, stored = self.limits.tol < snapshot.arrays["tol"], snapshot.arrays.get("checksum")
        return (
            tighter
            if stored is None or self.checksum is None
            else tighter | (stored != self.checksum)
        )

    def checked(self, snapshot: Snapshot, like: Any) -> Any:
        """The stored state of the phase that `like` is of."""
        state = snapshot.restore(NAMES[type(like)], like)
        shapes = [jax.tree.map(np.shape, tree) for tree in (state, like)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "resume: the checkpoint is from another problem; its arrays have other shapes."
            )
        return state

    def restore(self, snapshot: Snapshot, like: Any, **extra: Any) -> Any:
        """The same; a converged one runs on if this call `reopens` it."""
        self.require_match(snapshot, **extra)
        state, tighter = self.checked(snapshot, like), self.reopens(snapshot)
        return state.reopened(tighter, namespace(state, tighter))
