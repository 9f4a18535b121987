"""The Gaussian model of one step.

Derivatives are held as the Taylor coefficients `dt**k * y⁽ᵏ⁾ / k!`. That is the
preconditioner of Krämer and Hennig up to a scalar, and keeps every row in the units of
`y`. A covariance factor is held as a matrix of order one, times a `unit`.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, Conditional, Gaussian, Split, split
from .._linalg import matmul, powers
from .._priors import AbstractPrior
from .._tracing import select
from .._types import Flag, Scalar


class Constraint(eqx.Module):
    """The linearised ODE, as a condition on the deviation x from the predicted mean.

    It reads `x[order] - coupling @ x[:order] = defect`. `EK0` has no coupling.
    """

    defect: Float[Array, "blocks group columns"]
    coupling: Float[Array, "blocks group order*group"] | None
    order: int = eqx.field(static=True)

    @classmethod
    def linearised(
        cls,
        value: Float[Array, " d"],
        jacobian: Float[Array, "blocks group order group"] | None,
        predicted: Float[Array, "order+1 d"],
        dt: Scalar,
        blocks: Blocks,
    ) -> "Constraint":
        """From the field and its Jacobian at the predicted Taylor coefficients."""
        order = len(predicted) - 1
        weights = powers(dt, order + 1)[:0:-1] / math.factorial(order)
        defect = blocks.pack(weights[0] * value - predicted[order])
        if jacobian is None:
            return cls(defect, None, order)
        coupling = jacobian * weights[None, None, :, None]
        return cls(defect, coupling.reshape(blocks.count, blocks.group, -1), order)

    def observed(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks group width"]:
        """The left-hand side."""
        start, end = self._bounds()
        if self.coupling is None:
            return rows[:, start:end]
        return rows[:, start:end] - matmul(self.coupling, rows[:, :start])

    def free(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks rank width"]:
        """The rows that the constraint leaves uncertain, the lowest ones last."""
        start, end = self._bounds()
        return jnp.concatenate([rows[:, end:], rows[:, :start]], axis=1)

    def complete(
        self, free: Float[Array, "blocks rank width"], defect: Array | None = None
    ) -> Float[Array, "blocks rows width"]:
        """Undo `free`, for a deviation whose left-hand side is `defect`, or zero."""
        start, end = self._bounds()
        higher, lower = free[:, :-start], free[:, -start:]
        fixed = jnp.zeros_like(free[:, : end - start]) if defect is None else defect
        if self.coupling is not None:
            fixed = fixed + matmul(self.coupling, lower)
        return jnp.concatenate([lower, fixed, higher], axis=1)

    def extend(
        self, lower: Float[Array, "blocks order*group width"], num_rows: int
    ) -> Float[Array, "blocks rows width"]:
        """The deviation of every coefficient, when the ODE carries that of `lower`."""
        group, order = self.defect.shape[1], self.order
        rows = jnp.split(lower, order, axis=1)
        for k in range(num_rows - order):
            # Differentiate the constraint k times, with a constant coupling.
            inputs = [math.perm(k + j, k) * rows[k + j] for j in range(order)]
            if self.coupling is None:
                rows.append(jnp.zeros_like(lower[:, :group]))
            else:
                coupled = matmul(self.coupling, jnp.concatenate(inputs, axis=1))
                rows.append(coupled / math.perm(k + order, k))
        return jnp.concatenate(rows, axis=1)

    def _bounds(self) -> tuple[int, int]:
        group = self.defect.shape[1]
        return self.order * group, (self.order + 1) * group


class Update(eqx.Module):
    """The outcome of conditioning a step on its constraint."""

    correction: Float[Array, "n d"]
    factor: Float[Array, "blocks rows rank"]
    whitened_defect: Float[Array, "blocks group columns"]
    # What the caller asked about the step's sources, given the new whitened state.
    backward: Conditional


class StepModel(eqx.Module):
    """The deviation from the predicted mean, in terms of standard normal sources.

    The sources are the whitened state at the start of the step, and then the whitened
    process noise.
    """

    prior: AbstractPrior
    dt: Scalar
    factor: Float[Array, "blocks rows rank"]
    noise: Float[Array, " blocks"]
    unit: Float[Array, " blocks"]
    constraint: Constraint
    blocks: Blocks = eqx.field(static=True)

    @property
    def num_derivatives(self) -> int:
        return self.factor.shape[-2] // self.blocks.group - 1

    def discretise(
        self, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        return self.prior.discretise(self.num_derivatives, self.dt, fraction)

    def spread(
        self, transition: Float[Array, "n n"], noise_factor: Float[Array, "n n"]
    ) -> Float[Array, "blocks rows sources"]:
        """The deviation that a transition gives, as a linear map of the sources."""
        carried = self.blocks.apply(transition, self.factor)
        fresh = self.noise[:, None, None] * self.blocks.lift(noise_factor)
        return jnp.concatenate([carried, fresh], axis=-1)

    def update(
        self, query: Float[Array, "blocks k width"], freeze_gain: Flag
    ) -> Update:
        """Condition on the constraint, with a single triangularisation.

        `query` is a linear map of the leading sources, to describe given the new state.
        """
        constraint = self.constraint
        predicted = self.spread(*self.discretise())
        query = jnp.pad(
            query, [(0, 0), (0, 0), (0, predicted.shape[2] - query.shape[2])]
        )
        # Without the constrained rows the stack has full rank, so its factor is unique
        # and differentiable. In this order, the higher rows' noise stays triangular.
        stack = [constraint.observed(predicted), constraint.free(predicted)]
        group = self.blocks.group
        num_triangular = (self.num_derivatives + 1 - constraint.order) * group
        joint = split(jnp.concatenate(stack, axis=1), query, num_triangular)
        state = Split.of_lower(joint.observed, group)

        gain = select(freeze_gain, jax.lax.stop_gradient(state), state)
        correction = gain.given(gain.whiten(constraint.defect)).mean
        whitened = state.whiten(constraint.defect) / self.unit[:, None, None]
        offset = matmul(joint.cross[..., :group], whitened)
        return Update(
            self.blocks.unpack(constraint.complete(correction, constraint.defect)),
            constraint.complete(state.rest),
            whitened,
            Conditional(joint.cross[..., group:], Gaussian(offset, joint.rest)),
        )
