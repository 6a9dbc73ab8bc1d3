"""What stays fixed during a call: the way from a `Best` to a result or a checkpoint, and back."""

import dataclasses
import functools
import json
from typing import Any

import jax
import numpy as np

from dgjax._phase.best import Best
from dgjax._phase.protocol import Role, Setup
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Limits
from dgjax._problem.outputs import Constraints, Description
from dgjax._problem.pytrees import is_traced, namespace
from dgjax._problem.space import Space
from dgjax._result import History, Result
from dgjax._run.resuming import summarised
from dgjax._run.runner import Group
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot, by_path
from dgjax._types import PyTree

# In a signature: the size of a Composite's inner values, and what the stored states are states of.
# These two may differ from those of the call that resumes.
INNER, PLAN = "inner values", "plan"


@functools.lru_cache(32)
def _signature(setup: Setup, name: str, **extra: Any) -> str:
    described = {
        "method": name,
        "settings": dataclasses.asdict(setup.method),
        "shapes of x0": setup.layout.shapes,
        "dtypes of x0": [dtype.name for dtype in setup.layout.dtypes],
        "free variables": setup.n,
        "pieces": setup.pieces,
        "constraints": setup.constraints,
        "bounds": setup.bounded,
        "jac": setup.gradients,
        INNER: setup.inner,
        PLAN: repr((setup.phases, setup.inner, extra.pop("in_python"))),
    }
    return json.dumps(described | extra, default=lambda number: number.item())


@dataclasses.dataclass(frozen=True)
class Spec:
    setup: Setup
    layout: Layout  # that of this call; a cached setup's may hold other labels
    space: Space  # what differs between the problems of a batch has a leading axis
    limits: Limits
    chosen: str  # the name of the method before the loss was read,
    name: str  # and afterwards
    kind: dict[str, Any]  # of call, for the signature
    checksum: np.ndarray | None = None  # of the data

    def result(
        self,
        best: Best,
        description: Description,
        history: History | None,
        snapshot: Snapshot | None,
    ) -> Result:
        """Of one problem, or many along a leading axis. Its x is still a list of float leaves."""
        pieces, equalities = description
        _, _, _, weights, multipliers, _ = best.certificate
        fun, violation = namespace(best.point.x).moveaxis(summarised(best.point.outputs), -1, 0)
        if weights is not None and pieces is not None:
            weights = pieces.unflatten(weights)
        if equalities and multipliers is not None:
            multipliers = Constraints.multipliers(multipliers, equalities)
        same = ("status", "nfev", "njev", "nit", "gap", "stationarity", "radius")
        return Result(
            **{name: getattr(best, name) for name in same},
            x=self.layout.floats(self.space.expand(best.point.x)),
            fun=fun,
            violation=violation,
            weights=weights,
            multipliers=multipliers,
            aux=best.point.outputs.aux,
            history=history,
            method=self.name,
            _jac_failed=best.jac_failed,
            _roughness=best.noise_report,
            _float32=self.layout.dtype == np.float32,
            _snapshot=snapshot,
        )

    def assembled(self, result: Result) -> Result:
        """With its x in the form of x0."""
        layout = self.layout.unlabelled if is_traced(result.x) else self.layout
        return dataclasses.replace(result, x=layout.assemble(result.x, self.space.rest))

    def snapshot(self, best: Best, held: list[Group], **others: Any) -> Snapshot:
        """`best` has a row for each problem."""
        states = [{"problems": group.problems, **group.parts} for group in held]
        trees = {"best": best, "held": states, "space": self.space.geometry, "tol": self.limits.tol}
        signature = _signature(self.setup, self.chosen, **self.kind)
        return Snapshot(trees | {"checksum": self.checksum} | others, signature)

    def require_match(self, snapshot: Snapshot) -> bool:
        """Returns whether its states are those of this call's phases."""
        stored = snapshot.described
        wanted = json.loads(_signature(self.setup, self.chosen, **self.kind))
        for name, value in wanted.items():
            if stored.get(name, value) != value and name not in (INNER, PLAN):
                raise ValueError(
                    f"resume: the checkpoint is from another problem. It has {name} = "
                    f"{stored[name]}, and this call has {value}."
                )
        held = by_path(snapshot.nested("space"))
        given = by_path(self.space.geometry)
        differs = (not np.array_equal(held.get(k, ()), given.get(k, ())) for k in held | given)
        if not is_traced((held, given)) and any(differs):
            raise ValueError("resume: the checkpoint was made with other bounds or another scale.")
        return stored.get(PLAN) == wanted[PLAN]

    def restored(self, snapshot: Snapshot, blank: Best) -> tuple[Best, list[Group]]:
        """The stored runs in place of the `blank` ones, with their states, under today's limits.

        A run whose states are of other phases goes on from its best point. So does one that has
        converged, if `tol` is tighter or some datum differs. That is no error if f has kept its
        value, since another machine may round the data anew.
        """
        is_alike = self.require_match(snapshot)
        arrays = snapshot.arrays
        limits = self.limits
        stored = snapshot.restore("best", blank)
        xp = namespace(stored, blank, limits, arrays["tol"])
        begun = stored.nfev > 0
        aux = by_path({"best/point/outputs/aux": blank.point.outputs.aux})
        lacks_aux = any(np.shape(arrays.get(path, 0)) != leaf.shape for path, leaf in aux.items())
        is_stale = lacks_aux or (PLAN in snapshot.described and not is_alike)
        if is_stale or not is_alike:
            outputs = stored.point.outputs._replace(inner=blank.point.outputs.inner)
            outputs = outputs._replace(aux=blank.point.outputs.aux) if is_stale else outputs
            stored = stored._replace(point=stored.point._replace(outputs=outputs))

        def chosen(own: PyTree, like: PyTree) -> Any:
            return xp.where(begun.reshape(-1, *[1] * (like.ndim - 1)), own, like).astype(like.dtype)

        best = jax.tree.map(chosen, stored, blank)
        checksum = arrays.get("checksum", self.checksum)
        differs = is_stale or (self.checksum is not None and checksum != self.checksum)
        reopened = (best.ending == Status.CONVERGED) & ((limits.tol < arrays["tol"]) | differs)
        awaits_budget = (best.ending == Status.STALLED) & (best.noise_report.noise > 0)
        ending = xp.where(reopened | (awaits_budget & limits.patient), Status.RUNNING, best.ending)
        reached = (best.status == Status.TARGET_REACHED) & (
            summarised(best.point.outputs)[:, 0] <= limits.target
        )
        status = xp.where(best.nfev < limits.max_evals, Status.RUNNING, Status.MAX_EVALS)
        status = xp.where(reached, best.status, xp.where(ending == Status.RUNNING, status, ending))
        restarts = reopened | is_stale | (not is_alike)
        changed = {
            "ending": ending,
            "status": status,
            "phase": xp.where(restarts, Role.START, best.phase),
        }
        best = best._replace(**{name: v.astype(np.int32) for name, v in changed.items()})
        held = [] if is_stale or not is_alike else snapshot.nested("held").values()
        return best, [Group(parts.pop("problems"), parts) for parts in held]
