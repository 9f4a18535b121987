"""The search for a reference that is accurate enough to show a solve's error.

Nobody knows that error in advance. So the reference is repeated at tighter tolerances,
until its own error is a small part of its difference from the solve.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._adapter.caller import Tolerances
from .._deferred import with_derivative_of
from .._linalg import safe_reciprocal
from .._tracing import all_finite, select, stop_gradient
from .._types import Flag, Scalar
from .method import Tolerance
from .reference import Problem, Reference, Steps
from .sampling import Sampling

# A solve under a controller is first assumed to err by this share of its tolerance.
_EXPECTED = 0.5
# The first tolerance on fixed steps, where nothing can be assumed.
_FIRST_RTOL = 1e-4
# The tolerance on fixed steps, for a solve that is not compared with them.
_FIXED_RTOL = 1e-6
# No component's absolute tolerance exceeds this share of its largest value.
_RESOLUTION = 0.01
# Local errors cancel by chance, so the next reference's may grow this much more.
_LUCK = 4
_MAX_SOLVES = 6


class Stepping(eqx.Module):
    """What the solve's own steps say about those of its reference."""

    # None on fixed steps.
    tolerances: Tolerances | None
    # As in `Steps`.
    first: Scalar
    sampling: Sampling

    def units(self, like: Float[Array, " size"]) -> Float[Array, " size"]:
        """What makes the components comparable: their `atol`, if each has one."""
        if self.tolerances is None:
            return jnp.ones_like(like)
        atol = self.tolerances.atol
        return jnp.where(jnp.all(atol > 0), atol / jnp.max(atol), 1)


class Values(eqx.Module):
    """What the solve saved."""

    ys: Float[Array, "times size"]
    # Elsewhere `ys` are zero.
    finite: Bool[Array, " times"]
    # The largest that each component has been, and the precision of its dtype.
    peaks: Float[Array, " size"]
    eps: Float[Array, " size"]

    @classmethod
    def of(
        cls,
        problem: Problem,
        ys: Float[Array, "times size"],
        eps: Float[Array, " size"],
    ) -> "Values":
        finite = (problem.ts <= problem.end) & jnp.all(jnp.isfinite(ys), axis=1)
        ys = jnp.where(finite[:, None], ys, 0)
        peaks = jnp.maximum(jnp.max(jnp.abs(ys), axis=0), jnp.abs(problem.y0))
        return cls(ys, finite, peaks, eps)


def find_reference(
    problem: Problem,
    values: Values,
    stepping: Stepping,
    adjoint: diffrax.AbstractAdjoint,
) -> Reference:
    """Its derivatives are those of the solve that was kept, through `adjoint`.

    Its `error` is global where the search has measured that, and otherwise local.
    """
    search = _Search(*stop_gradient((problem, values, stepping)))
    kept = search.run()
    inputs = (problem, search.steps(kept.factor, kept.is_rough), adjoint)
    series = with_derivative_of(_series, inputs, kept.reference.series)
    return Reference(series, jnp.maximum(kept.reference.error, kept.doubt))


def find_steps(
    problem: Problem, values: Values, stepping: Stepping, margin: float
) -> tuple[Steps, Bool[Array, " times"]]:
    """For a reference that is `margin` times as accurate as `find_reference`'s, and the
    times at which rounding has swamped that."""
    search = _Search(*stop_gradient((problem, values, stepping)))
    kept = search.run()
    is_lost = kept.doubt[:, 0] == jnp.inf
    return search.steps(kept.factor / margin, kept.is_rough), is_lost


def steps_like_solve(problem: Problem, values: Values, stepping: Stepping) -> Steps:
    """At the solve's own tolerance, with no search."""
    problem, values, stepping = stop_gradient((problem, values, stepping))
    search = _Search(problem, values, stepping)
    factor = 1 if search.is_adaptive else _FIXED_RTOL
    return search.steps(jnp.asarray(factor, values.ys.dtype), jnp.asarray(False))


def _series(problem: Problem, steps: Steps, adjoint: diffrax.AbstractAdjoint) -> Array:
    return problem.solve(steps, adjoint)[0].series


class _Attempt(eqx.Module):
    reference: Reference
    # Its global error, as its gap from the one before shows that.
    doubt: Float[Array, "times size"]
    factor: Scalar
    is_rough: Flag
    # The share of the solve's times that it did not reach, and its local error.
    missing: Scalar
    local_error: Scalar


class _Progress(eqx.Module):
    best: _Attempt
    next_factor: Scalar
    # By how much a reference's global error may exceed its local ones.
    growth: Scalar
    num_solves: Int[Array, ""]
    goes_on: Flag


class _Search:
    """Over a factor on `base`, the tolerance in which it measures all errors."""

    def __init__(self, problem: Problem, values: Values, stepping: Stepping):
        self.problem, self.values, self.stepping = problem, values, stepping
        self.is_adaptive = stepping.tolerances is not None
        peaks, eps = values.peaks, values.eps
        units = stepping.units(peaks)
        largest = jnp.max(peaks / units)
        largest = jnp.where(largest > 0, largest, 1) * units
        # A component that stays zero may hold the rounding of the others.
        is_zero = (problem.y0 == 0) & (peaks <= 16 * eps * largest)
        self.least_atol = jnp.where(is_zero, eps * largest, jnp.finfo(eps.dtype).tiny)
        self.least_rtol = problem.method.roundings * eps

        given = stepping.tolerances or Tolerances(jnp.ones((), eps.dtype), 1e-3 * peaks)
        rtol, atol = given.rtol, given.atol
        # The solve ignores a component below `atol`, and may damp one that should grow.
        # The reference must not.
        own = jnp.where(is_zero, atol, jnp.minimum(atol, _RESOLUTION * peaks))
        # A controller may have `atol=0`, and a component that starts at zero.
        floor = rtol * eps * peaks + self.least_atol
        self.base = Tolerance(rtol, jnp.maximum(own, floor))
        # At this factor, the tolerance on the largest component is rounding.
        allowed = rtol * largest + (atol if self.is_adaptive else 0)
        self.tightest = jnp.min(self.least_rtol) * jnp.max(largest / allowed)

    def steps(self, factor: Scalar, is_rough: Flag) -> Steps:
        """A rough solve only shows how errors grow, so nothing limits its steps."""
        tolerance = Tolerance(
            jnp.maximum(factor * self.base.rtol, self.least_rtol),
            jnp.maximum(factor * self.base.atol, self.least_atol),
        )
        return Steps(tolerance, self.stepping.first, self.stepping.sampling, is_rough)

    def run(self) -> _Attempt:
        return jax.lax.while_loop(lambda x: x.goes_on, self.refine, self.start()).best

    def start(self) -> _Progress:
        ys, count = self.values.ys, self.problem.count
        series = jnp.full((len(ys), count, ys.shape[1]), jnp.inf, ys.dtype)
        first = _EXPECTED / self.problem.method.margin
        factor = jnp.asarray(first if self.is_adaptive else _FIRST_RTOL, ys.dtype)
        zero, no = jnp.zeros_like(factor), jnp.asarray(False)
        unknown = Reference(series, series[:, 0])
        nothing = _Attempt(unknown, jnp.zeros_like(ys), factor, no, zero + 1, zero)
        can_start = all_finite(self.problem.y0)
        return _Progress(nothing, factor, zero + 1, jnp.zeros((), jnp.int32), can_start)

    def refine(self, progress: _Progress) -> _Progress:
        factor, best = progress.next_factor, progress.best
        is_rough = jnp.asarray(not self.is_adaptive and progress.num_solves == 0)
        # Nothing differentiates this loop, and `ForwardMode`'s is the plainest.
        steps = self.steps(factor, is_rough)
        new, peaks = self.problem.solve(steps, diffrax.ForwardMode())
        both = (new.error < jnp.inf) & (best.reference.error < jnp.inf)
        gap = jnp.where(both, jnp.abs(new.series - best.reference.series)[:, 0], 0)
        missing, local_error, error, change = self._measure(new, gap)

        per_local_error = safe_reciprocal(best.local_error)
        growth = jnp.maximum(progress.growth, _LUCK * change * per_local_error)
        doubt = gap * jnp.minimum(local_error * per_local_error, 1)
        wanted = error / (self.problem.method.margin * growth)
        is_first = progress.num_solves == 0
        before = jnp.where(is_first, self.values.ys, best.reference.series[:, 0])
        lost = self._lost_in_rounding(new, before, peaks, is_first)
        doubt = jnp.where(lost[:, None] & ~is_first, jnp.inf, doubt)
        resolved = ((local_error <= wanted) & ~jnp.any(lost)) | (
            factor <= self.tightest
        )
        least = jnp.where(is_first, 10, 100).astype(factor.dtype)
        tighter = jnp.maximum(jnp.minimum(wanted / 2, factor / least), self.tightest)
        # Noise in the field can stall a solve that a looser tolerance lets through.
        stalled = (missing > 0) & (best.missing > 0) & (factor < 10) & self.is_adaptive
        goes_on = is_rough | stalled | ((missing == 0) & ~resolved)

        attempt = _Attempt(new, doubt, factor, is_rough, missing, local_error)
        return _Progress(
            best=select(missing <= best.missing, attempt, best),
            next_factor=jnp.where(stalled, 10 * factor, tighter),
            growth=growth,
            num_solves=progress.num_solves + 1,
            goes_on=goes_on & (progress.num_solves + 1 < _MAX_SOLVES),
        )

    def _lost_in_rounding(
        self,
        new: Reference,
        before: Float[Array, "times size"],
        peaks: Float[Array, " size"],
        is_first: Flag,
    ) -> Bool[Array, " times"]:
        """The times at which two solutions may both be only rounding.

        A conserved total keeps the rounding from when its parts were at their `peaks`.
        Once they have decayed to that, a tighter tolerance gives another wrong answer.
        Unlike a zero crossing, that lasts until the end.
        """
        ys = new.series[:, 0]
        gap, size, allowed = jnp.abs(ys - before), jnp.abs(ys), self.base.at(ys)
        rounding = jnp.sqrt(self.values.eps) * peaks
        disagree = (gap > _RESOLUTION * size) & (_RESOLUTION * gap > allowed)
        # Two roundings may be close by chance. So beside the solve, a gap of one
        # tolerance in such a component already asks for a second reference.
        has_decayed = (size < rounding[None]) & (_RESOLUTION * size > allowed)
        disagree = disagree | (is_first & has_decayed & (gap > allowed))
        lost = jnp.any(disagree & (gap < rounding[None]), axis=1) & self.values.finite
        return lost & jnp.any(lost & (self.problem.ts == self.problem.end))

    def _measure(
        self, new: Reference, gap: Float[Array, "times size"]
    ) -> Float[Array, " 4"]:
        """The share of the times that `new` missed. Then its local error, its gap from
        the solve, and `gap`: each is a mean over the times, of the largest component's,
        in units of `base`."""
        ys, known = new.series[:, 0], new.error < jnp.inf
        scale = self.base.at(ys)
        parts = [
            (~known).astype(ys.dtype),
            jnp.where(known, new.error / scale, 0),
            jnp.where(known, jnp.abs(ys - self.values.ys) / scale, 0),
            jnp.where(known, gap / scale, 0),
        ]
        # One reduction for all, since each takes long to compile.
        worst = jnp.max(jnp.stack(parts), axis=2)
        return jnp.mean(jnp.where(self.values.finite[None], worst, 0), axis=1)
