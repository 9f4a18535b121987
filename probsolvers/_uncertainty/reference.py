"""One reference solve: a method of high order, on its own steps, in `diffeqsolve`."""

import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.field import time_direction
from .._adapter.interpolation import AbstractStepInterpolation
from .._adapter.results import RESULTS
from .._adapter.solver import AbstractODESolver, StepOutput
from .._linalg import safe_reciprocal
from .._tracing import all_finite, differentiate_if
from .._types import BoolLike, RealLike, Scalar
from .controller import Controller
from .method import AbstractMethod, Interval, Proposal, Tolerance, taylor_coefficients

# A step of this many floats is accepted whatever its error, as it must be at a jump.
_SHORTEST = 4


class Steps(eqx.Module):
    """How a reference solve chooses its steps."""

    tolerance: Tolerance
    first: Scalar
    longest: Scalar
    # It steps onto these. They are in the user's time, and may be `inf`.
    knots: Float[Array, " knots"] | None


class Reference(eqx.Module):
    """Both are `inf` from where the solve failed."""

    # Taylor coefficients, for the time unit of `Problem`.
    series: Float[Array, "times count size"]
    # The size of the recent steps' local errors.
    local_error: Float[Array, "times size"]


class Problem(eqx.Module):
    method: AbstractMethod
    t0: Scalar
    y0: Float[Array, " size"]
    # Finite, and sorted away from `t0`.
    ts: Float[Array, " times"]
    unit: Scalar
    # How many Taylor coefficients to find at each time.
    count: int = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def solve(self, steps: Steps, adjoint: diffrax.AbstractAdjoint) -> Reference:
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(_no_field),
            _Solver(self.method, steps.tolerance, self.unit, self.count),
            self.t0,
            self.ts[-1],
            jnp.sign(self.ts[-1] - self.t0) * steps.first,
            jnp.pad(self.y0[None], [(0, self.count), (0, 0)]),
            saveat=diffrax.SaveAt(ts=self.ts),
            stepsize_controller=Controller(steps.longest, steps.knots),
            adjoint=adjoint,
            max_steps=self.max_steps,
            throw=False,
        )
        rows = solution.ys
        known = jnp.all(jnp.isfinite(rows), axis=(1, 2))
        error = jnp.where((self.ts == self.t0)[:, None], 0, rows[:, -1])
        error = jax.lax.stop_gradient(error * steps.tolerance.at(rows[:, 0]))
        return Reference(
            jnp.where(known[:, None, None], rows[:, :-1], jnp.inf),
            jnp.where(known[:, None], error, jnp.inf),
        )


def _no_field(t: RealLike, y: Array, args: None) -> Array:
    """The method holds the field. The term only tells the direction of time."""
    return jnp.zeros_like(y)


class _Interpolation(AbstractStepInterpolation):
    solver: "_Solver"
    t0: RealLike
    t1: RealLike
    differences: Float[Array, "degree+1 size"]
    error: Float[Array, " size"]
    direction: Scalar

    def _at(self, t: RealLike, left: bool) -> Float[Array, "count+1 size"]:
        rate = safe_reciprocal(jnp.asarray(self.t1 - self.t0))
        solver, dtype = self.solver, self.error.dtype
        fraction = ((t - self.t0) * rate).astype(dtype)
        series = taylor_coefficients(
            self.differences, solver.method.nodes, fraction, solver.count
        )
        ratio = (self.direction * solver.unit * rate).astype(dtype)
        return jnp.stack([*(x * ratio**k for k, x in enumerate(series)), self.error])


class _Solver(AbstractODESolver):
    """`SaveAt` saves only what is shaped like `y`. So below the state, `y` has rows for
    its higher Taylor coefficients, and a last one for the recent local errors."""

    method: AbstractMethod
    tolerance: Tolerance
    unit: Scalar
    count: int = eqx.field(static=True)

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ft.partial(_Interpolation, self)

    def error_order(self, terms: PyTree) -> int:
        return self.method.error_order

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Array, args: None
    ) -> Float[Array, " size"]:
        """What rounding has dropped from the state, for compensated summation."""
        return jnp.zeros_like(y0[0])

    @eqx.filter_jit  # Diffrax traces a step several times.
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: Float[Array, "count+1 size"],
        args: None,
        solver_state: Float[Array, " size"],
        made_jump: BoolLike,
    ) -> StepOutput:
        direction = time_direction(terms, t0)
        step = Interval(direction * t0, direction * t1)
        # A trial step may overflow, or leave the field's domain.
        proposal, finite = differentiate_if(
            _propose, (self.method, step, y0[0]), self.tolerance
        )
        differences = jnp.where(finite, proposal.differences, 0)
        error = jax.lax.stop_gradient(jnp.where(finite, proposal.error, jnp.inf))
        increment = differences[1] + solver_state
        y1 = differences[0] + increment
        dropped = jax.lax.stop_gradient(increment - (y1 - differences[0]))

        # An error that had to be accepted is never forgotten.
        recent = jnp.maximum(error, jnp.where(y0[-1] > 1, y0[-1], y0[-1] / 2))
        forced = jnp.abs(step.length) <= _SHORTEST * step.resolution
        heard = jnp.where(forced, 0.1, jnp.max(error))
        return (
            jnp.concatenate([y1[None], y0[1:-1], jnp.where(finite, recent, 0)[None]]),
            heard,
            dict(differences=differences, error=recent, direction=direction),
            dropped,
            RESULTS.where(finite, RESULTS.successful, RESULTS.nonfinite),
        )


def _propose(
    inputs: tuple[AbstractMethod, Interval, Float[Array, " size"]], tolerance: Tolerance
) -> tuple[Proposal, Array]:
    method, step, y = inputs
    proposal = method.propose(step, y, tolerance)
    return proposal, all_finite(proposal)
