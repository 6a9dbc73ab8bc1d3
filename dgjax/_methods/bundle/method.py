"""EXPERIMENT"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import cuts as cut_store
from dgjax._methods.bundle import subproblem
from dgjax._methods.bundle.cuts import Cuts, Sweeps
from dgjax._methods.protocol import *
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, largest, norm, select
from dgjax._numerics.probes import Probes, clip, step_inside
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support
from dgjax._status import Step

K = {}
DEFAULTS = {}
STATIC = dict(trials=3, mem=2)
DBG = {}

def T(name, default):
    DEFAULTS[name] = default
    return K.get(name, default)


class State(NamedTuple):
    cuts: Cuts
    support: Support
    root: Array
    value: Array
    predicted: Array
    step: Array
    aggregate: Array
    eta: Array
    kappa: Array
    nulls: Array
    local: Array
    length: Array
    streak: Array
    quiet: Array


@dataclasses.dataclass(frozen=True)
class Bundle(Method):
    name: ClassVar[str] = "bundle"
    directions: int = 1

    def _batch(self, shape):
        return self.directions, STATIC["trials"]

    def _init(self, shape):
        n, dtype = shape.n, shape.dtype
        cuts = cut_store.empty(shape, self.directions, int(STATIC["mem"] * n) + 10 + self.directions)
        support = active_set.empty_support(*subproblem.size(shape, len(cuts.values)), dtype)
        z, v = jnp.zeros((), dtype), jnp.zeros(n, dtype)
        return State(cuts, support, jnp.eye(n, dtype=dtype), z, z, v, v, z, z, jnp.int32(0), z, z + jnp.inf, z, jnp.int32(0))

    def _tell(self, state, tick):
        x, f, probes, opening = tick.best_x, tick.best.value, tick.probes, tick.opening
        n, m, dtype = len(x), len(tick.best.pieces), x.dtype
        eps = jnp.finfo(dtype).eps
        outputs = jnp.concatenate([tick.readings.pieces, tick.readings.constraints], axis=1)
        centre = jnp.concatenate([tick.best.pieces, tick.best.constraints])
        J = jnp.swapaxes(probes.quotients(outputs), 1, 2)
        swept, trials = probes.split(tick.readings.value)
        good = jnp.all(jnp.isfinite(J), axis=2) & jnp.all(jnp.isfinite(swept), axis=1, keepdims=True)
        J = jnp.where(good[..., None], J, 0)
        new = Sweeps(J, jnp.where(good, probes.split(outputs)[0][:, 0], -jnp.inf), probes.bases)

        D = state.predicted
        gain = state.value - f
        rise = trials - state.value
        full = -rise[0] / D
        wild = (rise[0] > T("wild", 1000.) * D) & (rise[1] < T("wild2", .1) * rise[0]) | ~jnp.all(jnp.isfinite(swept[0]))
        wild &= ~opening
        serious = gain > T("serious", 0.01) * D

        # metric
        cuts = state.cuts
        R = len(cuts.values)
        weights = active_set.scatter(state.support, subproblem.size(Shape(n, m, len(centre) - m, tick.box is not None, dtype), R)[0])[:R]
        owned = jnp.zeros(len(centre), dtype).at[cuts.owners].add(weights)
        y = (owned @ J[0] - state.aggregate) @ state.root
        s = state.step
        ss, sy, yy = s @ s, s @ y, y @ y
        floor = T("damp", 0.1) * ss
        theta = jnp.where(sy < floor, (ss - floor) / (ss - sy), 1)
        update = ~wild & ~opening & (ss > 0) & (sy > T("skip", 0.) * ss + T("skipcos", 1e-6) * jnp.sqrt(ss * yy))
        y = theta * y + (1 - theta) * s
        sy = s @ y
        w = jnp.where(update, s / (jnp.sqrt(ss) * jnp.sqrt(sy)) - y / sy, 0)
        share = divide(ss, D)
        grow = (full > T("good", 0.5))
        streak = jnp.where(grow & ~opening, state.streak + 1, 0)
        gamma = jnp.where(grow, T("grow", 2.) * T("streak", 1.) ** jnp.minimum(streak - 1, 3), jnp.where(serious, jnp.where(full < T("poor", 0.1), T("poorshrink", 1.), T("okgrow", 1.)), T("nullshrink", 1.) * T("nulln", 1.) ** (1 / n)))
        gamma = jnp.minimum(gamma, jnp.maximum(share / T("share", 1e-3), T("sharemin", 0.25)))
        gamma = jnp.where(wild, T("wildshrink", 0.1), gamma)
        root = (state.root + jnp.outer(state.root @ s, w)) * jnp.sqrt(gamma)
        lead = J[0, jnp.argmax(new.values[0, :m])]
        spread = jnp.maximum(norm(lead * tick.extent), norm(probes.quotients(tick.readings.value)[0] * tick.extent))
        reach = jnp.minimum(T("first", 0.1) * norm(tick.extent) / jnp.max(tick.extent), T("again", 1e3) * state.length)
        reach = jnp.maximum(reach, 10 * largest((probes.ends[0] - probes.bases[0]) / tick.extent))
        first = jnp.diag(tick.extent) * jnp.sqrt(reach / jnp.where(spread > 0, spread, 1))
        root = jnp.where(opening, first, root)

        cuts, support, _ = cut_store.add(cut_store.forget(cuts, opening), state.support, new, m, ~wild)
        support = support._replace(weights=jnp.where(opening, 0, support.weights))

        # errors
        valid = jnp.isfinite(cuts.values) & jnp.isfinite(centre[cuts.owners])
        change = cuts.change_to(x)
        drop = cuts.values - centre[cuts.owners]
        err = jnp.where(valid, -drop - change, 0)
        ways = x[None] - cuts.anchors
        dist = cuts.per_row(norm(ways))
        hd = jnp.sum(root * root, axis=1)
        wts = (jnp.max(hd) / hd) ** T("diagw", 1.)
        r2 = cuts.per_row(jnp.sum(ways * ways * (wts / jnp.mean(wts))[None], axis=1))
        rows = cuts.gradients @ root
        slopes0 = jnp.sqrt(jnp.where(opening, lead ** 2, weights ** 2 @ state.cuts.gradients ** 2 / jnp.maximum(weights @ weights, 1e-30)))
        noise = tick.noise.level(f, slopes0, x)
        deficit = jnp.where(valid, -err - T("errtol", 1e-5) * (jnp.abs(change) + jnp.abs(drop)) - T("errnoise", 10.) * noise - T("errfd", 1.) * jnp.sqrt(noise * jnp.sqrt(jnp.sum(cuts.gradients ** 2, axis=1)) * dist), 0)
        eta = jnp.maximum(jnp.where(opening, 0, T("decay", 0.9) * state.eta), T("etamul", 2.) * jnp.max(divide(deficit, r2)))
        d2 = jnp.where(valid, drop, 0) ** 2 + T("mixchange", 0.) * change ** 2
        kappa = jnp.maximum(jnp.where(opening, 0, T("kdecay", 0.9) * state.kappa), T("kmul", 2.) * jnp.max(divide(deficit, d2)))
        curve = jnp.minimum(eta * r2, kappa * d2 + T("nokappa", 0.) * eta * r2)
        L = jnp.max(tick.extent)
        V = tick.descent
        radius_ok = T("radius", 10.) * jnp.sqrt(tick.tol) * L
        local = jnp.where(opening, 0, state.local)
        errors = jnp.maximum(jnp.abs(err), curve) + local * jnp.maximum(dist - radius_ok, 0) / jnp.maximum(dist, radius_ok) ** T("locpow", 1.) * radius_ok ** (T("locpow", 1.) - 1)
        errors = jnp.where(valid, errors, jnp.inf)

        sub = subproblem.build(tick, root, rows, cuts.owners, errors)
        q = sub.quadratic
        basis = active_set.factorise(q, active_set.feasible_support(q, support))
        sol = active_set.solve(q, basis, T("qptol", 1e-3), 10 * n + 50)
        support = sol.basis.support
        allw = active_set.scatter(support, len(q.offsets))
        weights = allw[:R]
        aggregate = weights @ cuts.gradients
        gradient = aggregate + subproblem.box_reaction(sub, allw)
        D = sol.level
        step = -sol.point[:n]
        d = root @ step
        cuts = cut_store.age(cuts, weights)
        radius = jnp.max(jnp.where(weights > 0, dist, 0))

        # probes
        slopes = jnp.sqrt(weights @ cuts.gradients ** 2)
        margin = jnp.maximum(D, noise)
        delta = jnp.maximum(T("delta", 1.) * jnp.sqrt(noise * margin), T("deltamin", 10.) * noise)
        omega = jnp.minimum(T("omega", 1.) * (delta / margin) ** T("omegapow", 0.4), T("omegamax", 0.3))
        u = random.uniform(tick.key, (self.directions, n), dtype)
        u = u / norm(u)[:, None] * norm(step)
        spreadk = jnp.where(np.arange(self.directions) == 0, omega, T("wide", 0.5))[:, None]
        moves = (T("ahead", 1.) * step[None] + spreadk * u)
        bases = clip(x[None] + moves @ root.T, tick.box)
        cap = T("cap", 1.) * delta / margin * norm(step) * jnp.sqrt(hd)
        h = jnp.minimum(divide(delta, slopes, jnp.inf), cap)
        h = jnp.maximum(h, T("ulps", 8.) * jnp.maximum(tick.noise.spacing, tick.noise.relative) * jnp.maximum(jnp.abs(bases), eps * tick.extent))
        ends = step_inside(bases, h * random.signs(random.fold(tick.key, 1), bases.shape, dtype), tick.box)
        ladder = jnp.array([1., T("s1", .3), T("s2", 3.), T("s3", .1)], dtype)[: len(probes.trials)]
        nxt = Probes(bases, ends, clip(x[None] + ladder[:, None] * d[None], tick.box))

        nulls = jnp.where(opening | serious & (gain > noise), 0, state.nulls + 1)
        goal = tick.tol * V
        small = (D <= goal) & (norm(gradient) * L <= T("stat", 1.) * tick.tol ** T("statpow", 0.6) * V) & (noise <= goal)
        certified = small & (radius <= 2 * radius_ok)
        local = jnp.where(small, jnp.maximum(local * T("locgrow", 4.), T("locfirst", 1.) * goal), local * T("locdecay", 0.9))
        drowned = D <= T("drown", 3.) * noise
        quiet = jnp.where(drowned & ~opening, state.quiet + 1, 0)
        cancels = norm(gradient * h[0]) <= T("cancel", 3.) * noise * n ** 0.5
        stuck = (nulls > 3 * n + 10) | ~jnp.all(jnp.isfinite(d)) | (quiet > T("quiet", 3.))
        verdict = first_of((certified, Verdict.CERTIFIED), (stuck & drowned & cancels, Verdict.LIMITED), (stuck, Verdict.STUCK), otherwise=Verdict.CONTINUE)
        kind = first_of((serious, Step.SERIOUS), (wild, Step.SHRINK), otherwise=Step.NULL)
        length = jnp.where(jnp.isfinite(swept[0, 0]) & ~opening, norm(d / tick.extent), state.length)
        DBG.update(D=D, V=V, noise=noise, d=norm(d), share=share, full=full, eta=eta, kappa=kappa, piv=sol.pivots, sup=jnp.sum(support.index >= 0), stat=norm(gradient) * L / V, radius=radius / L, local=local, verdict=verdict, kind=kind)
        state = State(cuts, support, root, f, D, moves[0], aggregate, eta, kappa, nulls, local, length, streak, quiet)
        return state, Report(nxt, kind, verdict, Certificate(x, gradient, radius, jnp.zeros(len(centre), dtype).at[cuts.owners].add(weights)[:m] if self._sees_pieces else None))


@dataclasses.dataclass(frozen=True)
class FiniteMaxMethod(Bundle):
    name: ClassVar[str] = "finite_max"
    _sees_pieces: ClassVar[bool] = True
