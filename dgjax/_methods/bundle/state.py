"""What the bundle method carries from tick to tick."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle import cuts as cutting
from dgjax._methods.bundle import line_search, subproblem
from dgjax._methods.bundle.audit import Audit
from dgjax._methods.bundle.carried import Carried
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import Nonconvexity
from dgjax._methods.bundle.line_search import Search
from dgjax._methods.bundle.reading import Checks
from dgjax._methods.bundle.sampling import Sample
from dgjax._methods.bundle.stopping import Progress
from dgjax._numerics.arrays import largest
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Tick

# A move is long if it changes some variable by more than this share of its size.
_LONG = 0.1


class Model(NamedTuple):
    """The cuts and the metric, and all that is measured in it."""

    cuts: Cuts
    root: Array
    nonconvexity: Nonconvexity

    def stretched(self, root: Array, typical: Array, most: Array) -> "Model":
        by_height, by_distance = self.nonconvexity
        nonconvexity = Nonconvexity(by_height, by_distance * typical**2)
        return Model(self.cuts.stretched(typical, most), root, nonconvexity)


class Plan(NamedTuple):
    """The step under trial, and what was known when it was chosen."""

    centre: Array
    value: Array
    outputs: Array
    way: Array  # the step, in the variables
    predicted: Array  # decrease
    truncated: Array  # by the trust region
    aggregate: Array  # of the cuts' gradients
    shares: Array  # of each output in it
    slopes: Array  # typical size of those gradients, by variable

    def went_far(self, tick: Tick) -> Array:
        """If so, a sweep that is not finite has overshot, and is no sign of an edge nearby."""
        return largest((tick.probes.bases[0] - self.centre) / tick.sizes) > _LONG


class State(NamedTuple):
    model: Model
    ages: Array  # of the cuts in memory
    support: Support
    carried: Carried | None
    plan: Plan
    sample: Sample
    checks: Checks
    progress: Progress
    search: Search | None
    audit: Audit | None
    ground: Array  # a `Ground`


def blank(setup: Setup, sweeps: int) -> State:
    # A vertex needs n + 1 cuts, and as many again keep the near misses.
    n = setup.n
    memory = 2 * setup.n + 7 + sweeps
    outputs = 1 + setup.constraints
    cuts = cutting.empty(setup, memory + sweeps * outputs)
    support = active_set.empty_support(*subproblem.size(setup, len(cuts.values)), setup.dtype)
    zero = jnp.zeros((), setup.dtype)
    vector = jnp.zeros(n, setup.dtype)
    no = jnp.array(False)
    per_output = jnp.zeros(outputs, setup.dtype)
    kinds = jnp.zeros(2 if setup.constraints else 1, setup.dtype)
    order = jnp.arange(n, dtype=jnp.int32) if setup.bounded else None
    return State(
        model=Model(cuts, jnp.zeros((n, n), setup.dtype), Nonconvexity(kinds, kinds)),
        ages=jnp.zeros(memory, jnp.int32),
        support=support,
        carried=carrying.blank(setup, cuts, support),
        plan=Plan(vector, zero, per_output, vector, zero, no, vector, per_output, vector),
        sample=Sample(jnp.zeros((sweeps, n), setup.dtype), zero, zero, zero, order, no, no),
        checks=Checks(zero, zero + 1, zero),
        progress=Progress(zero, jnp.int32(0), jnp.int32(0), zero),
        search=line_search.blank(setup) if outputs > 1 else None,
        audit=Audit.first(setup.dtype) if setup.gradients else None,
        ground=jnp.int32(0),
    )
