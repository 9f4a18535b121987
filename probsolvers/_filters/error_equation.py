"""Carries the global error across one step of a filter.

The exact solution less the prior's prediction is found by Radau collocation, with one
node for each Taylor coefficient. For ν derivatives, that has order 2ν + 1 at the step's
end, and is one order better than the filter inside it.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._collocation import radau
from .._linalg import finite_part, inverse, matmul, powers
from .._tracing import map_over_time
from .._types import RealLike
from .constraint import Constraint
from .global_error import StepError, node_weights
from .path import blend
from .prediction import Prediction
from .state import FilterState
from .step import StepModel, Update

if TYPE_CHECKING:
    from .advance import Stepper

# Each gains one order in the step, on the way in which errors grow.
_SWEEPS = 3
# The field is evaluated within this many times the state's size of the mean.
_REACH = 4


def integrate_error(
    stepper: "Stepper",
    times: tuple[RealLike, RealLike],
    ys: tuple[Float[Array, "order d"], Float[Array, "order d"]],
    states: tuple[FilterState, FilterState],
    prediction: Prediction,
    model: StepModel,
    update: Update,
) -> tuple[Float[Array, "order d"], StepError]:
    """`times`, `ys` and `states` are those before and after the step."""
    (y0, y1), before = ys, states[0].global_error
    assert before is not None
    order, dt = len(y0), model.dt
    units = powers(dt, order)[:, None]
    step = _Collocation.of(stepper, times, y0, prediction, model, update)
    start = before * units
    if stepper.jacobian_is_exact:
        rises = step.solve_linearised(start)
    else:
        rises = step.solve_by_sweeps(start, model.constraint, states[1].monitor.size)
    rises = finite_part(rises)

    # `y` moved by its increment, and then by rounding.
    rounding = (y1 - y0) - prediction.in_units_of_y(
        prediction.change + update.correction
    )
    after = step.deviations(start, rises)[-1, :order] / units - rounding
    return after, StepError(start, rises, states[1].std(stepper.blocks, order))


@dataclasses.dataclass(frozen=True)
class _Collocation:
    """The unknown `rises` are as in `StepError`."""

    stepper: "Stepper"
    dt: Float[Array, ""]
    times: Float[Array, " nodes"]
    # The filter's mean at the nodes, and what its update added to the prediction.
    ys: Float[Array, "nodes order d"]
    blended: Float[Array, "nodes order d"]
    predicted: Float[Array, "nodes order+1 d"]

    @classmethod
    def of(
        cls,
        stepper: "Stepper",
        times: tuple[RealLike, RealLike],
        y0: Float[Array, "order d"],
        prediction: Prediction,
        model: StepModel,
        update: Update,
    ) -> "_Collocation":
        (t0, t1), order, dt = times, len(y0), model.dt
        nodes = radau(len(prediction.start))[0]

        def at(fraction: Array) -> tuple[Array, ...]:
            transition, _ = model.discretise(fraction)
            change, end = model.extrapolate(transition, prediction.start, fraction)
            blended = blend(update.correction, fraction, order)
            y = y0 + (change[:order] + blended) / powers(dt, order)[:, None]
            return y, blended, end[: order + 1]

        # From the end, which must not be passed: the field may jump just after it.
        inner = t1 - (t1 - t0) * jnp.asarray(1 - nodes, jnp.result_type(t1))
        return cls(stepper, dt, inner, *jax.vmap(at)(jnp.asarray(nodes, dt.dtype)))

    def deviations(
        self, start: Float[Array, "order d"], rises: Float[Array, "nodes d"]
    ) -> Float[Array, "nodes order+1 d"]:
        """The solution less the filter's mean, or in the last row its prediction."""
        order, size = len(start), len(rises)
        carried = jnp.broadcast_to(start, self.blended.shape)
        if order == 2:
            nodes = radau(size)[0].astype(start.dtype)
            carried = (
                carried
                + nodes[:, None, None] * jnp.pad(start[1:], [(0, 1), (0, 0)])[None]
            )
        lower = jnp.pad(carried - self.blended, [(0, 0), (0, 1), (0, 0)])
        return lower + matmul(self._weights, rises[None])

    def solve_linearised(
        self, start: Float[Array, "order d"]
    ) -> Float[Array, "nodes d"]:
        """With the field linearised along the filter's mean.

        The full equation would not do on a stiff problem: its solution meets a sharp
        transition at another time than that for which the steps were chosen.
        """
        blocks = self.stepper.blocks
        constraints = map_over_time(
            lambda t, y, predicted: self.stepper.constraint(t, y, predicted, self.dt),
            self.times,
            self.ys,
            self.predicted,
        )
        known = self.deviations(start, jnp.zeros_like(self.ys[:, 0]))
        observe = jax.vmap(Constraint.observed)
        misses = constraints.defect - observe(constraints, jax.vmap(blocks.pack)(known))
        matrix = observe(constraints, jax.vmap(blocks.lift)(self._weights))
        return blocks.unpack(matmul(inverse(_by_block(matrix)), _by_block(misses)))

    def solve_by_sweeps(
        self,
        start: Float[Array, "order d"],
        constraint: Constraint,
        size: Float[Array, " d"],
    ) -> Float[Array, "nodes d"]:
        """From values of the field alone, and what the filter knows of its Jacobian."""
        blocks, order = self.stepper.blocks, len(start)
        units = powers(self.dt, order)[None, :, None]
        weight = self.dt**order / math.factorial(order)
        # Far from the mean, as in a step that will be rejected, the field may overflow.
        bound = jnp.full((1, 1, 1), _REACH * jnp.max(size))
        if order == 2:
            extent = (
                _REACH * jnp.max(jnp.abs(self.ys[:, 0])) + _REACH**2 * self.dt * bound
            )
            bound = jnp.concatenate([extent, bound], axis=1)
        preconditioner = None
        if constraint.coupling is not None:
            matrix = jax.vmap(constraint.observed)(jax.vmap(blocks.lift)(self._weights))
            preconditioner = inverse(_by_block(matrix))

        def sweep(rises: Array, is_first: Array) -> tuple[Array, None]:
            moved = self.deviations(start, rises)[:, :order]
            near = jnp.where(is_first, start[None], moved)
            near = jnp.clip(near / units, -bound, bound)
            values = map_over_time(self.stepper.field, self.times, self.ys + near)
            misses = weight * values - self.predicted[:, order] - rises
            if preconditioner is None:
                return rises + misses, None
            rest = jax.vmap(blocks.pack)(moved - near * units)
            coupled = _by_block(matmul(constraint.coupling[None], rest))
            change = matmul(preconditioner, blocks.pack(misses) + coupled)
            return rises + blocks.unpack(change), None

        zeros = jnp.zeros_like(self.ys[:, 0])
        return jax.lax.scan(sweep, zeros, jnp.arange(_SWEEPS) == 0)[0]

    @property
    def _weights(self) -> Float[Array, "nodes order+1 nodes"]:
        size, order, _ = self.ys.shape
        return jnp.asarray(node_weights(order, size), self.dt.dtype)


def _by_block(
    rows: Float[Array, "nodes blocks group width"],
) -> Float[Array, "blocks nodes*group width"]:
    _, count, _, width = rows.shape
    return rows.swapaxes(0, 1).reshape(count, -1, width)
