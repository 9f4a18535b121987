"""One reference solve: a method of high order, on its own steps, in `diffeqsolve`."""

import functools as ft
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.interpolation import AbstractStepInterpolation
from .._adapter.results import RESULTS
from .._adapter.solver import AbstractODESolver, StepOutput
from .._adapter.trusted import TrustedTimes
from .._linalg import safe_reciprocal
from .._resets.times import no_later_than
from .._tracing import all_finite, differentiate_if, stop_gradient
from .._types import BoolLike, Flag, RealLike, Scalar
from .controller import Controller
from .method import (
    AbstractMethod,
    AbstractTolerance,
    Interval,
    Proposal,
    taylor_coefficients,
)
from .resets import Resets
from .sampling import Sampling

# A step of this many floats is accepted whatever its error, as it must be at a jump.
_SHORTEST = 4
# Below `atol`, a component that keeps its sign errs by at most this share in a step.
_TROUGH_SHARE = 1e-4
# It may be only noise. So that limit stops at these shares of the reference's longest
# step, and of the solve's mean one.
_OF_LONGEST, _OF_MEAN = 1 / 64, 1 / 8


class Steps(eqx.Module):
    """How a reference solve chooses its steps."""

    tolerance: AbstractTolerance
    # As for `Controller`.
    first: Scalar
    sampling: Sampling
    is_rough: Flag

    def for_step(
        self,
        step: Interval,
        y: Float[Array, " size"],
        peaks: Float[Array, " size"],
        signs: Float[Array, " size"],
    ) -> tuple[AbstractTolerance, Float[Array, " size"]]:
        """The tolerance of a step from `y`, and the `signs` that `y` has kept.

        A population can fall far below `atol` and recover, so its digits matter there.
        A component that changes its sign there is taken for noise, and gets a zero.
        """
        is_seen = jnp.abs(y) > self.tolerance.at(y)
        signs = jnp.where(is_seen | (signs * y > 0), jnp.sign(y), 0)
        limits = jnp.finfo(y.dtype)
        # A decay that never ends is followed down to here.
        ceiling = _TROUGH_SHARE * jnp.abs(y) + limits.eps**4 * peaks + limits.tiny
        shortest = jnp.minimum(
            _OF_LONGEST * self.sampling.longest, _OF_MEAN * self.first
        )
        is_limited = (jnp.abs(step.length) > shortest) & ~self.is_rough
        ceiling = jnp.where((signs != 0) & is_limited, ceiling, jnp.inf)
        return self.tolerance.for_step(peaks, ceiling), signs

    def in_units_of_y(
        self, error: Float[Array, "times size"], ys: Float[Array, "times size"]
    ) -> Float[Array, "times size"]:
        """For an `error` that is over the tolerance."""
        error, ys = jax.lax.stop_gradient((error, ys))
        return jnp.where(error < jnp.inf, error * self.tolerance.at(ys), jnp.inf)


class Reference(eqx.Module):
    """From where the solve failed, `error` is `inf` and `series` means nothing."""

    # Taylor coefficients in forward time, for the unit `Steps.first`.
    series: Float[Array, "times count size"]
    # The largest local error so far, beside the tolerance, times the tolerance here.
    error: Float[Array, "times size"]


class Problem(eqx.Module):
    """Its times are the user's, times `direction`, so that they increase."""

    method: AbstractMethod
    direction: Scalar
    t0: Scalar
    y0: Float[Array, " size"]
    # Those after `end` are left out.
    ts: Float[Array, " times"]
    end: Scalar
    # How many Taylor coefficients to find at each time.
    count: int = eqx.field(static=True)
    # The most steps to take, and a bound on that which is known before the solve.
    budget: Int[Array, ""]
    max_steps: int | None = eqx.field(static=True)
    resets: Resets | None

    def solve(
        self, steps: Steps, adjoint: diffrax.AbstractAdjoint
    ) -> tuple[Reference, Float[Array, " size"]]:
        """Also returns the largest size that each component had."""
        ts = self.ts
        if self.resets is not None:
            each = self.resets.ts
            ts = no_later_than(each, ts, each, self.t0, self.resets.t1)
        saveat = diffrax.SaveAt(subs=[diffrax.SubSaveAt(t0=True)], solver_state=True)
        solution = self._diffeqsolve(steps, saveat, TrustedTimes(adjoint, {0: ts}))
        (ys,) = solution.ys
        error = steps.in_units_of_y(ys[:, -1], ys[:, 0])
        return Reference(ys[:, :-1], error), solution.solver_state[1]

    def solve_densely(
        self, steps: Steps, adjoint: diffrax.AbstractAdjoint
    ) -> tuple[
        Float[Array, " steps+1"],
        Float[Array, "steps degree+1 size"],
        Float[Array, "steps size"],
    ]:
        """The steps' ends, `Proposal.differences` and `Reference.error`."""
        solution = self._diffeqsolve(steps, diffrax.SaveAt(dense=True), adjoint)
        dense = solution.interpolation
        differences, error = dense.infos["differences"], dense.infos["error"]
        start, increment = differences[:, 0], differences[:, 1]
        size = jnp.minimum(jnp.abs(start), jnp.abs(start + increment))
        return dense.ts, differences, steps.in_units_of_y(error, size)

    def _diffeqsolve(
        self, steps: Steps, saveat: diffrax.SaveAt, adjoint: diffrax.AbstractAdjoint
    ) -> Any:
        # No shorter step cures a start that is not finite.
        budget = jnp.where(all_finite(self.y0), self.budget, 0)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(_no_field),
            _Solver(self.method, self.direction, steps, self.count, self.resets),
            self.t0,
            # A traced `t1` takes Diffrax longer to compile than all of the loop.
            jnp.full_like(self.t0, jnp.inf),
            None,
            jnp.pad(self.y0[None], [(0, self.count), (0, 0)]),
            saveat=saveat,
            stepsize_controller=Controller(
                steps.first,
                steps.sampling,
                steps.is_rough,
                self.end,
                budget,
                self.resets and self.resets.ts,
            ),
            adjoint=adjoint,
            max_steps=self.max_steps,
            throw=False,
        )


def series_within(
    t: RealLike,
    t0: RealLike,
    t1: RealLike,
    differences: Float[Array, "degree+1 size"],
    nodes: Sequence[RealLike],
    unit: Scalar,
    count: int,
    has_resets: bool,
) -> list[Float[Array, " size"]]:
    """The Taylor coefficients at `t` of a step's polynomial, for the time `unit`."""
    rate, dtype = safe_reciprocal(jnp.asarray(t1 - t0)), differences.dtype
    # Diffrax also asks at times that it will not keep.
    fraction = (jnp.where(t <= t1, t - t0, 0) * rate).astype(dtype)
    series = taylor_coefficients(differences, nodes, fraction, count)
    ratio = (unit * rate).astype(dtype)
    if has_resets:
        # The step before a reset at the start is too short to show derivatives.
        ratio = jnp.where(ratio * jnp.finfo(dtype).eps ** 0.5 < 1, ratio, 0)
    return [x * ratio**k for k, x in enumerate(series)]


def _no_field(t: RealLike, y: Array, args: None) -> Array:
    """The method holds the field."""
    return jnp.zeros_like(y)


class _Interpolation(AbstractStepInterpolation):
    solver: "_Solver"
    t0: RealLike
    t1: RealLike
    differences: Float[Array, "degree+1 size"]
    error: Float[Array, " size"]

    def _at(self, t: RealLike, left: bool) -> Float[Array, "count+1 size"]:
        solver = self.solver
        series = series_within(
            *(t, self.t0, self.t1, self.differences),
            nodes=solver.method.nodes.tolist(),
            unit=solver.steps.first,
            count=solver.count,
            has_resets=solver.resets is not None,
        )
        return jnp.stack([*series, self.error])


class _Solver(AbstractODESolver):
    """`SaveAt` saves only what is shaped like `y`. So below the state, `y` has rows for
    its higher Taylor coefficients, and a last one for the largest local error."""

    method: AbstractMethod
    direction: Scalar
    steps: Steps
    count: int = eqx.field(static=True)
    resets: Resets | None

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ft.partial(_Interpolation, self)

    def error_order(self, terms: PyTree) -> int:
        return self.method.error_order

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Array, args: None
    ) -> Float[Array, "3 size"]:
        """What rounding has dropped from the state, for compensated summation; the
        largest size that each component has had; and the sign that it has kept."""
        return jnp.pad(jnp.sign(y0[:1]), [(2, 0), (0, 0)])

    @eqx.filter_jit  # Diffrax traces a step several times.
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: Float[Array, "count+1 size"],
        args: None,
        solver_state: Float[Array, "3 size"],
        made_jump: BoolLike,
    ) -> StepOutput:
        step, y = Interval(self.direction * t0, self.direction * t1), y0[0]
        dropped, peaks, signs = solver_state
        if self.resets is not None:
            y, dropped = self.resets.apply(t0, y, dropped)
        peaks = jax.lax.stop_gradient(jnp.maximum(peaks, jnp.abs(y)))
        tolerance, signs = self.steps.for_step(*stop_gradient((step, y, peaks, signs)))
        # A trial step may overflow, or leave the field's domain.
        (proposal, worst), finite = differentiate_if(
            _propose, (self.method, step, y), tolerance
        )
        differences = jnp.where(finite, proposal.differences, 0)
        increment = differences[1] + dropped
        y1 = differences[0] + increment
        dropped = jax.lax.stop_gradient(increment - (y1 - differences[0]))

        largest = jnp.where(finite, jnp.maximum(proposal.error, y0[-1]), jnp.inf)
        largest = jax.lax.stop_gradient(largest)
        forced = jnp.abs(step.length) <= _SHORTEST * step.resolution
        return (
            jnp.concatenate([y1[None], y0[1:-1], largest[None]]),
            jnp.where(forced, 0.01, jax.lax.stop_gradient(worst)),
            dict(differences=differences, error=largest),
            jnp.stack([dropped, peaks, signs]),
            RESULTS.where(finite, RESULTS.successful, RESULTS.nonfinite),
        )


def _propose(
    inputs: tuple[AbstractMethod, Interval, Float[Array, " size"]],
    tolerance: AbstractTolerance,
) -> tuple[tuple[Proposal, Scalar], Flag]:
    method, step, y = inputs
    proposal = method.propose(step, y, tolerance)
    error, end = jax.lax.stop_gradient((proposal.error, y + proposal.differences[1]))
    # XLA's `max` may drop a NaN.
    worst = jnp.max(jnp.where(jnp.isfinite(error + end), error, jnp.inf))
    return (proposal, worst), worst < jnp.inf
