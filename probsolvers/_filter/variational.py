"""One Radau IIA step from a filter's mean, whose derivative solves the variational
equation. Unlike the filter, it needs no memory and is L-stable."""

import dataclasses
import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._collocation.derivative import solve_linearised
from .._collocation.stages import stage_matrix
from .._collocation.tables import radau
from .._gaussian import Blocks
from .._implicit.derivative import with_implicit_derivative
from .._implicit.mass import Mass
from .._linalg import finite_part, inverse, matmul, powers
from .._priors import AbstractPrior
from .._tracing import all_finite, closed, map_over_time, stop_gradient
from .._types import Scalar
from .domain import Domain
from .filter import Filter
from .interpolation import Segment, StepRecord
from .spaces import Exponentials, Increments, Polynomials, taylor_coefficients
from .step import StepModel

# More stages would lose their accuracy in the Taylor coefficients.
_MAX_STAGES = 7
_UNSOLVED = (
    "The derivative of a step did not converge, so the gradient would be wrong. The "
    "filter's `jacobian` leaves out too much: take `EK1` or `BlockEK1`, with the exact "
    "one."
)


class VariationalEquation(eqx.Module):
    """The ODE. Its functions close over no array: they are `closed`."""

    whole_field: Callable[[Scalar, Float[Array, "order d"]], Float[Array, " d"]]
    jacobian_in: Callable[[Domain, Scalar, Array], Float[Array, "blocks rows rows"]]
    domain: Domain
    mass: Mass | None
    # The prior, if it has a linear part.
    exponential: AbstractPrior | None
    blocks: Blocks = eqx.field(static=True)
    jacobian_is_exact: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, filter: Filter, t: Scalar, y: Float[Array, "order d"]
    ) -> "VariationalEquation":
        equation, prior = filter.equation, filter.prior
        whole = Domain(jnp.zeros_like(y, bool))

        def jacobian_in(domain: Domain, t: Scalar, y: Array) -> Array:
            return domain.restrict(equation).system_jacobian(t, y)

        return cls(
            closed(equation.field, t, y),
            closed(jacobian_in, whole, t, y),
            whole,
            equation.mass,
            None if prior.linear_part() is None else prior,
            equation.blocks,
            equation.jacobian_is_exact,
        )

    def field(self, t: Scalar, y: Float[Array, "order d"]) -> Float[Array, " d"]:
        return self.whole_field(t, self.domain.clip(y))

    def jacobian(
        self, t: Scalar, y: Float[Array, "order d"]
    ) -> Float[Array, "blocks rows rows"]:
        return self.jacobian_in(self.domain, t, y)

    def around(self, t: Scalar, y: Float[Array, "order d"]) -> "VariationalEquation":
        domain = Domain.around(y, ft.partial(self.whole_field, t))
        return dataclasses.replace(self, domain=domain)


def collocate(
    equation: VariationalEquation,
    t0: Scalar,
    t1: Scalar,
    y: Float[Array, "order d"],
    higher: Float[Array, "n-order d"],
    segment: Segment,
    record: StepRecord,
) -> tuple[Float[Array, "order d"], Float[Array, "n-order d"], Float[Array, "n d"]]:
    """`y` and `higher` at the step's end, and every coefficient at its start.

    Only their derivatives are of use. Of the step, only `segment.dt` may have one.
    """
    dt, (segment, record) = segment.dt, stop_gradient((segment, record))
    stages, increments = _Stages.on_the_mean(equation, t0, t1, y, segment, record.model)
    move = stop_gradient(stages).move_from_root(increments)
    increments = with_implicit_derivative(
        increments - move,
        stages.residual,
        eqx.Partial(_Stages.solve_linearised, stages),
    )
    length, last = stages.length, increments[:, -1]
    start, moved, end = stages.space.expand(y, increments, length, segment.start)
    # A filter that ignores the coupling rings in it, and its moves shift no time.
    if equation.blocks.count == 1:
        moved = moved + _along(stages.slopes(increments)[-1], move[-1])

    # A step without an update keeps the old unit. It is so short that a line will do.
    rate = finite_part(jax.lax.stop_gradient(dt / length))
    slope = jax.lax.stop_gradient(last[-1] * rate)
    secant = slope + (last[-1] - slope * (length / dt)) * rate
    line = taylor_coefficients(y, secant[None], dt, len(start))
    updated = record.updated != 0
    return (
        jnp.where(segment.valid != 0, moved, y),
        jnp.where(updated, end, higher),
        jnp.where(updated, start, line),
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


class _InvertedBlocks(eqx.Module):
    inverted: Float[Array, "blocks stages*rows stages*rows"]
    blocks: Blocks = eqx.field(static=True)

    def solve(self, rhs: Increments) -> Increments:
        packed = self.blocks.pack(rhs.reshape(-1, self.blocks.size))
        return self.blocks.unpack(matmul(self.inverted, packed)).reshape(rhs.shape)

    def solve_transposed(self, rhs: Increments) -> Increments:
        return _InvertedBlocks(self.inverted.mT, self.blocks).solve(rhs)


class _Stages(eqx.Module):
    """The equations of one Radau IIA step, for the stages' increments over `y`."""

    equation: VariationalEquation
    space: Polynomials | Exponentials
    times: Float[Array, " stages"]
    length: Scalar
    y: Float[Array, "order d"]
    # With a mass, what turns the field into the step's change, or a constraint's gap.
    weights: Float[Array, "d d"] | None

    @classmethod
    def on_the_mean(
        cls,
        equation: VariationalEquation,
        t0: Scalar,
        t1: Scalar,
        y: Float[Array, "order d"],
        segment: Segment,
        model: StepModel,
    ) -> tuple["_Stages", Increments]:
        order = len(y)
        nodes, _ = radau(min(len(segment.start) - order, _MAX_STAGES))
        # From the end, so that rounding cannot cross a jump that lies just beyond it.
        times = t1 - jnp.asarray(1 - nodes, t1.dtype) * (t1 - t0)
        length = (t1 - t0).astype(y.dtype)
        start, span, held = stop_gradient((y, length, times))

        def increment(node: Scalar) -> Array:
            change = segment.increment(model, node * span / segment.dt)
            return change / powers(segment.dt, order)[:, None]

        increments = jax.vmap(increment)(jnp.asarray(nodes, y.dtype))
        lowest = start + jnp.min(increments, axis=0, initial=0)
        equation = equation.around(t1, lowest)
        frozen = stop_gradient(equation)

        def is_finite(t: Scalar, change: Array) -> Array:
            return all_finite((change, frozen.field(t, start + change)))

        # A trial step may overflow. It is rejected, but its derivative must be finite.
        finite = map_over_time(is_finite, held, increments)
        increments = jnp.where(finite[:, None, None], increments, 0)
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
        return cls(equation, space, times, length, y, weights), increments

    def move_from_root(self, increments: Increments) -> Increments:
        """By one Newton step, or zero if that leaves the field's domain."""
        move = self.solve_linearised(increments, self.residual(increments))
        return jnp.where(all_finite(self.residual(increments - move)), move, 0)

    def slopes(self, increments: Increments) -> Increments:
        act, matrix = self.equation.blocks.act, self.space.differentiate
        return jnp.stack([act(matrix, x) for x in increments.swapaxes(0, 1)], axis=1)

    def residual(self, increments: Increments) -> Increments:
        slopes, points = self.slopes(increments), self.y[None] + increments
        values = map_over_time(self.equation.field, self.times, points)
        if self.weights is not None:
            slopes = matmul(slopes[:, 0], self._differential.T)
            return (slopes - matmul(values, self.weights.T))[:, None]
        rates = jnp.concatenate([points[:, 1:], values[:, None]], axis=1)
        return slopes - self.length * rates

    def solve_linearised(self, increments: Increments, rhs: Increments) -> Increments:
        matrix = _InvertedBlocks(
            self._inverted_blocks(increments), self.equation.blocks
        )
        if self.equation.jacobian_is_exact:
            return matrix.solve(rhs)
        # What an iteration left of the coupling would add up over the steps.
        accuracy = float(jnp.finfo(rhs.dtype).eps) ** 0.5
        inputs = (self.residual, stop_gradient(matrix), increments, rhs)
        return solve_linearised(*inputs, accuracy=accuracy, message=_UNSOLVED)

    def _inverted_blocks(
        self, increments: Increments
    ) -> Float[Array, "blocks stages*rows stages*rows"]:
        points = self.y[None] + increments
        slopes = finite_part(map_over_time(self.equation.jacobian, self.times, points))
        if self.weights is None:
            slopes = self.length * slopes
        else:
            slopes = matmul(self.weights, slopes)
        matrix = stage_matrix(slopes.swapaxes(0, 1), slopes=self._slopes_matrix)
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
