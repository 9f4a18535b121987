"""Carries the global error across one step of a filter.

The exact solution less the prior's prediction is found by Radau collocation, with one
node for each Taylor coefficient. For ν derivatives, that has order 2ν + 1 at the step's
end, and is one order better than the filter inside it.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._implicit.collocation import radau
from .._linalg import inverse, matmul, powers
from .._tracing import map_over_time
from .._types import RealLike
from .constraint import Constraint
from .global_error import StepError, node_weights
from .path import blend
from .prediction import Prediction
from .state import FilterState
from .step import StepModel, Update
from .stepper import Stepper

_SWEEPS = 3
# The field is evaluated within this many times the state's size of the mean.
_REACH = 4


def integrate_error(
    stepper: Stepper,
    times: tuple[RealLike, RealLike],
    ys: tuple[Float[Array, "order d"], Float[Array, "order d"]],
    states: tuple[FilterState, FilterState],
    prediction: Prediction,
    model: StepModel,
    update: Update,
) -> tuple[Float[Array, "order+1 d"], StepError]:
    """`times`, `ys` and `states` are those before and after the step."""
    (y0, y1), before = ys, states[0].global_error
    assert before is not None
    order, dt = len(y0), model.dt
    factorials = np.array([math.factorial(k) for k in range(order + 1)], dt.dtype)
    units = (powers(dt, order + 1) / factorials)[:, None]
    start, rise = jnp.split(before * units, [order])
    step = _Collocation.of(stepper, times, y0, states[1], prediction, model, update)
    if stepper.jacobian_is_exact:
        rises = step.solve_linearised(start)
    elif model.constraint.coupling is None:
        rises = step.solve_explicitly(start, rise)
    else:
        rises = step.solve_by_sweeps(start, model.constraint)
    # Where a node lies outside the field's domain, the defect overstates the error.
    defect = model.blocks.unpack(model.constraint.defect)
    rises = jnp.where(jnp.isfinite(rises), rises, defect)

    increment = prediction.in_units_of_y(prediction.change + update.correction)
    rounding = (y1 - y0) - increment
    end = step.deviations(start, rises)[-1]
    updated = jnp.concatenate(
        [rounding * units[:order], update.correction[order, None]]
    )
    after = (end - updated) / units
    # On a chaotic problem, a linearised error grows without bound.
    excess = jnp.max(jnp.abs(after)) / float(jnp.finfo(dt.dtype).max) ** 0.4
    after = after / jax.lax.stop_gradient(jnp.maximum(excess, 1))
    return after, StepError(start, rises, states[1].std(stepper.blocks, order))


@dataclasses.dataclass(frozen=True)
class _Collocation:
    """The unknown `rises` are as in `StepError`."""

    stepper: Stepper
    dt: Float[Array, ""]
    # The largest that the state's last row has been.
    size: Float[Array, ""]
    times: Float[Array, " nodes"]
    # The filter's mean at the nodes, and what its update added to the prediction.
    ys: Float[Array, "nodes order d"]
    blended: Float[Array, "nodes order d"]
    predicted: Float[Array, "nodes order+1 d"]

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        times: tuple[RealLike, RealLike],
        y0: Float[Array, "order d"],
        after: FilterState,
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
        inner = jnp.asarray(t1) - (t1 - t0) * jnp.asarray(
            1 - nodes, jnp.result_type(t1)
        )
        return cls(
            stepper,
            dt,
            jnp.max(after.monitor.size),
            inner,
            *jax.vmap(at)(jnp.asarray(nodes, dt.dtype)),
        )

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

    def solve_explicitly(
        self, start: Float[Array, "order d"], rise: Float[Array, "1 d"]
    ) -> Float[Array, "nodes d"]:
        """By one value of the field at each node, and one more."""
        order, shape = len(start), self.ys[:, 0].shape
        # The filter's mean is a better guess than the prediction that it corrects.
        guess = self.deviations(start, jnp.broadcast_to(rise, shape))[:, :order]
        guess = self._nearby(guess + self.blended)
        rises = self._rises(guess, slice(None))
        # What the guess missed acts through its mean over the step.
        missed = self.deviations(start, rises)[:, :order] - guess
        weights = jnp.asarray(radau(len(rises))[1][-1], start.dtype)[:, None, None]
        middle = slice(len(rises) // 2, len(rises) // 2 + 1)
        moved = self._nearby(
            guess[middle] + jnp.sum(weights * missed, 0, keepdims=True)
        )
        return rises + (self._rises(moved, middle) - rises[middle])

    def solve_by_sweeps(
        self, start: Float[Array, "order d"], constraint: Constraint
    ) -> Float[Array, "nodes d"]:
        """By Newton's method, with the part of the Jacobian that the filter has."""
        assert constraint.coupling is not None
        blocks, coupling = self.stepper.blocks, constraint.coupling[None]
        matrix = jax.vmap(constraint.observed)(jax.vmap(blocks.lift)(self._weights))
        preconditioner = inverse(_by_block(matrix))

        def sweep(rises: Array, is_first: Array) -> tuple[Array, None]:
            moved = self.deviations(start, rises)[:, : len(start)]
            near = self._nearby(jnp.where(is_first, start[None], moved))
            misses = blocks.pack(self._rises(near, slice(None)) - rises)
            misses += _by_block(matmul(coupling, jax.vmap(blocks.pack)(moved - near)))
            return rises + blocks.unpack(matmul(preconditioner, misses)), None

        zeros = jnp.zeros_like(self.ys[:, 0])
        return jax.lax.scan(sweep, zeros, jnp.arange(_SWEEPS) == 0)[0]

    def _rises(
        self, deviations: Float[Array, "k order d"], nodes: slice
    ) -> Float[Array, "k d"]:
        """What the field makes them, this far from the filter's mean."""
        order = deviations.shape[1]
        ys = self.ys[nodes] + deviations / powers(self.dt, order)[None, :, None]
        # Under `vmap`, a small network's products would become library calls.
        values = jax.lax.map(lambda x: self.stepper.field(*x), (self.times[nodes], ys))
        weight = self.dt**order / math.factorial(order)
        return weight * values - self.predicted[nodes, order]

    def _nearby(
        self, deviations: Float[Array, "k order d"]
    ) -> Float[Array, "k order d"]:
        """Far from the mean, as in a rejected step, the field may overflow."""
        bound = jnp.full((1, 1, 1), _REACH * self.size)
        if deviations.shape[1] == 2:
            extent = _REACH * (
                jnp.max(jnp.abs(self.ys[:, 0])) + self.dt * _REACH * bound
            )
            bound = jnp.concatenate([extent, self.dt * bound], axis=1)
        return jnp.clip(deviations, -bound, bound)

    @property
    def _weights(self) -> Float[Array, "nodes order+1 nodes"]:
        size, order, _ = self.ys.shape
        return jnp.asarray(node_weights(order, size), self.dt.dtype)


def _by_block(
    rows: Float[Array, "nodes blocks group width"],
) -> Float[Array, "blocks nodes*group width"]:
    _, count, _, width = rows.shape
    return rows.swapaxes(0, 1).reshape(count, -1, width)
