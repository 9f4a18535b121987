"""The derivative of an implicit filter's adaptive step.

A controller keeps the filter's higher derivatives smooth for the solution, and not for
its tangent, in which a stiff mode can then grow without bound. So no gradient enters
the filter. The step gets the derivative of one Radau IIA step from the filter's mean.
That solves the variational equation, needs no memory, and is L-stable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import Flattening
from .._gaussian import Blocks
from .._implicit.collocation import radau
from .._implicit.derivative import with_implicit_derivative
from .._implicit.mass import Mass
from .._linalg import finite_part, inverse, matmul, powers
from .._priors import AbstractPrior
from .._tracing import (
    all_finite,
    closed,
    map_over_time,
    select,
    stop_gradient,
    with_derivative_of,
)
from .._types import RealLike, Scalar
from .advance import Advance
from .interpolation import Segment
from .path import mean_increment
from .record import StepRecord
from .spaces import Exponentials, Polynomials, Rises, taylor_coefficients
from .state import FilterState
from .step import StepModel
from .stepper import Stepper

# More stages would lose their accuracy in the Taylor coefficients.
_MAX_STAGES = 7


class Equation(eqx.Module):
    """The ODE. Its functions close over no array: they are `closed`."""

    field: Callable[[Scalar, Float[Array, "order d"]], Float[Array, " d"]]
    jacobian: Callable[[Scalar, Array], Float[Array, "blocks rows rows"]]
    mass: Mass | None
    # The prior, if it has a linear part.
    exponential: AbstractPrior | None
    flattening: Flattening
    blocks: Blocks = eqx.field(static=True)
    jacobian_is_exact: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        t: Scalar,
        y: Float[Array, "order d"],
        jacobian_is_exact: bool,
    ) -> "Equation":
        return cls(
            closed(stepper.field, t, y),
            closed(stepper.system_jacobian, t, y),
            stepper.mass,
            stepper.prior if stepper.is_exponential else None,
            stepper.field.flattening,
            stepper.blocks,
            jacobian_is_exact,
        )


class Series(NamedTuple):
    """Taylor coefficients, and their unit of time."""

    coefficients: Float[Array, "rows d"]
    dt: Scalar


def with_sensitivity(
    stepper: Stepper,
    t0: RealLike,
    t1: RealLike,
    y: Float[Array, "order d"],
    state: FilterState,
    step: Advance,
    jacobian_is_exact: bool,
) -> Advance:
    """`step` went from `y` and `state` at `t0`, and has no derivative yet."""
    t0, t1 = (jnp.asarray(t, stepper.field.time_dtype) for t in (t0, t1))
    equation = Equation.of(stepper, t0, y, jacobian_is_exact)
    new_y, higher, start = with_derivative_of(
        _one_step,
        (
            equation,
            t0,
            t1,
            y,
            Series(state.higher, state.dt),
            step.segment,
            step.record,
        ),
        (
            step.y,
            Series(step.state.higher, step.state.dt),
            Series(step.segment.start, step.segment.dt),
        ),
    )
    model = dataclasses.replace(step.record.model, dt=start.dt)
    if stepper.is_exponential:
        model = dataclasses.replace(model, prior=stepper.prior)
    calibration = jax.tree.map(jnp.asarray, stepper.calibration)
    record = dataclasses.replace(step.record, model=model, calibration=calibration)
    return dataclasses.replace(
        step,
        y=new_y,
        state=dataclasses.replace(step.state, higher=higher.coefficients, dt=higher.dt),
        segment=dataclasses.replace(
            step.segment, start=start.coefficients, dt=start.dt
        ),
        record=record,
    )


def _one_step(equation: Equation, *inputs: Any) -> tuple[PyTree, Series, Series]:
    y, higher, start = collocate(equation, *inputs)
    return equation.flattening.unflatten(y), higher, start


def collocate(
    equation: Equation,
    t0: Scalar,
    t1: Scalar,
    y: Float[Array, "order d"],
    higher: Series,
    segment: Segment,
    record: StepRecord,
) -> tuple[Float[Array, "order d"], Series, Series]:
    """`y` and `higher` at the step's end, and the whole series at its start.

    Only their derivatives are of use.
    """
    size, dt = len(segment.start), segment.dt
    stages, rises = _Stages.on_the_mean(equation, t0, t1, y, segment, record.model)
    move = stop_gradient(stages).move_from_root(rises)
    rises = with_implicit_derivative(
        rises - move, stages.residual, eqx.Partial(_Stages.solve_linearised, stages)
    )
    length, last = stages.length, rises[:, -1]
    start, moved, end = stages.space.expand(y, rises, length, segment.start)
    moved = moved + _along(stages.slopes(rises)[-1], move[-1])

    # A step without an update keeps the old unit. It is so short that a line will do.
    rate = finite_part(jax.lax.stop_gradient(dt / length))
    slope = jax.lax.stop_gradient(last[-1] * rate)
    secant = slope + (last[-1] - slope * (length / dt)) * rate
    line = taylor_coefficients(y, secant[None], dt, size)
    updated = record.updated != 0
    return (
        jnp.where(segment.valid != 0, moved, y),
        select(updated, Series(end, length), higher),
        select(updated, Series(start, length), Series(line, dt)),
    )


def _along(
    slope: Float[Array, "order d"], move: Float[Array, "order d"]
) -> Float[Array, "order d"]:
    """The part of `move` that is a shift in time, which must shift the tangent too.

    An update also corrects earlier errors, mostly along the solution. In a relaxation
    oscillator's jump, a tangent that stayed behind would lose all its digits.
    """
    both = jax.lax.stop_gradient(jnp.stack([slope, move]))
    both = both / jnp.max(jnp.abs(both))
    # With the move in the divisor, a solution at rest gives no long shift.
    return finite_part(jnp.sum(both[0] * both[1]) / jnp.sum(both**2)) * slope


class _Stages(eqx.Module):
    """The equations of one Radau IIA step, for the stages' rises over `y`."""

    equation: Equation
    space: Polynomials | Exponentials
    times: Float[Array, " stages"]
    length: Scalar
    y: Float[Array, "order d"]
    # With a mass, what turns the field into the step's change, or a constraint's gap.
    weights: Float[Array, "d d"] | None

    @classmethod
    def on_the_mean(
        cls,
        equation: Equation,
        t0: Scalar,
        t1: Scalar,
        y: Float[Array, "order d"],
        segment: Segment,
        model: StepModel,
    ) -> tuple["_Stages", Rises]:
        order = len(y)
        nodes, _ = radau(min(len(segment.start) - order, _MAX_STAGES))
        # From the end, so that rounding cannot cross a jump that lies just beyond it.
        times = t1 - jnp.asarray(1 - nodes, t1.dtype) * (t1 - t0)
        length = (t1 - t0).astype(y.dtype)
        frozen, start, span = stop_gradient((equation, y, length))

        def rise(t: Scalar, node: Scalar) -> tuple[Array, Array]:
            fraction = node * span / segment.dt
            change = mean_increment(model, segment.start, segment.correction, fraction)
            change = change / powers(segment.dt, order)[:, None]
            return change, all_finite((change, frozen.field(t, start + change)))

        # A trial step may overflow. It is rejected, but its derivative must be finite.
        rises, finite = map_over_time(
            rise, jax.lax.stop_gradient(times), jnp.asarray(nodes, y.dtype)
        )
        rises = jnp.where(finite[:, None, None], rises, 0)
        times, weights = jnp.where(finite, times, t0), None
        if equation.mass is not None:
            jacobian = frozen.jacobian(jax.lax.stop_gradient(t0), start)[0]
            to_slope, to_gap = equation.mass.resolve(finite_part(jacobian))
            weights = length * to_slope + to_gap
        if equation.exponential is None:
            space = Polynomials.of(len(nodes), y.dtype)
        else:
            prior, blocks = equation.exponential, equation.blocks
            space = Exponentials.of(len(nodes), prior, blocks, length)
        return cls(equation, space, times, length, y, weights), rises

    def move_from_root(self, rises: Rises) -> Rises:
        """By one Newton step, or zero if that leaves the field's domain."""
        move = self.solve_linearised(rises, self.residual(rises))
        return jnp.where(all_finite(self.residual(rises - move)), move, 0)

    def slopes(self, rises: Rises) -> Rises:
        act, matrix = self.equation.blocks.act, self.space.differentiate
        return jnp.stack([act(matrix, x) for x in rises.swapaxes(0, 1)], axis=1)

    def residual(self, rises: Rises) -> Rises:
        slopes, points = self.slopes(rises), self.y[None] + rises
        values = map_over_time(self.equation.field, self.times, points)
        if self.weights is not None:
            slopes = matmul(slopes[:, 0], self._differential.T)
            return (slopes - matmul(values, self.weights.T))[:, None]
        rates = jnp.concatenate([points[:, 1:], values[:, None]], axis=1)
        return slopes - self.length * rates

    def solve_linearised(self, rises: Rises, rhs: Rises) -> Rises:
        blocks, inverted = self.equation.blocks, self._inverted_blocks(rises)

        def solve(rhs: Array) -> Array:
            packed = blocks.pack(rhs.reshape(-1, blocks.size))
            return blocks.unpack(matmul(inverted, packed)).reshape(rhs.shape)

        if self.equation.jacobian_is_exact:
            return solve(rhs)
        # Whatever the blocks leave out, each sweep gains an order.
        _, apply = jax.linearize(self.residual, rises)
        return jax.lax.fori_loop(
            0, len(rises), lambda _, x: x + solve(rhs - apply(x)), solve(rhs)
        )

    def _inverted_blocks(
        self, rises: Rises
    ) -> Float[Array, "blocks stages*rows stages*rows"]:
        points = self.y[None] + rises
        slopes = finite_part(map_over_time(self.equation.jacobian, self.times, points))
        if self.weights is None:
            slopes = self.length * slopes
        else:
            slopes = matmul(self.weights, slopes)
        stages, count, rows, _ = slopes.shape
        own = jnp.eye(stages, dtype=slopes.dtype)[None, :, None, :, None]
        diagonal = own * slopes.swapaxes(0, 1)[:, :, :, None]
        matrix = self._slopes_matrix - diagonal.reshape(count, stages * rows, -1)
        return finite_part(inverse(matrix))

    @property
    def _slopes_matrix(self) -> Float[Array, "#blocks stages*rows stages*rows"]:
        """The Jacobian of the residual's first term."""
        matrix, group = self.space.differentiate, self.equation.blocks.group
        if matrix.ndim == 2:
            return jnp.kron(matrix, self._differential)[None]
        stages, order = len(self.times), len(self.y)
        same_row = jnp.eye(order, dtype=matrix.dtype).reshape(1, 1, order, 1, 1, -1, 1)
        matrix = matrix.reshape(-1, stages, 1, group, stages, 1, group) * same_row
        matrix = matrix.reshape(-1, stages * order * group, stages * order * group)
        if self.equation.mass is None:
            return matrix
        each = jnp.eye(stages, dtype=matrix.dtype)
        return matmul(jnp.kron(each, self._differential)[None], matrix)

    @property
    def _differential(self) -> Float[Array, "rows rows"]:
        if self.equation.mass is not None:
            return self.equation.mass.differential
        return jnp.eye(len(self.y) * self.equation.blocks.group, dtype=self.y.dtype)
