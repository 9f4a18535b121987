"""The Gaussian model of one step.

Derivatives are held as the Taylor coefficients `dt**k * y⁽ᵏ⁾ / k!`. That is the
preconditioner of Krämer and Hennig up to a scalar, and keeps every row in the units of
`y`. A covariance factor is held as a matrix of order one, times a `unit`.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, Conditional, Gaussian, Split, split
from .._linalg import matmul
from .._priors import AbstractPrior, Transition
from .._types import Scalar
from .constraint import Constraint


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
    ) -> tuple[Transition, Transition]:
        return self.prior._discretise(
            self.blocks, self.num_derivatives, self.dt, fraction
        )

    def extrapolate(
        self, transition: Transition, start: Float[Array, "n d"], fraction: Scalar
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """The change in the prior's mean over part of the step, and its end."""
        return self.prior._extrapolate(
            self.blocks, transition, start, self.dt, fraction
        )

    def spread(
        self, transition: Transition, noise_factor: Transition
    ) -> Float[Array, "blocks rows sources"]:
        """The deviation that a transition gives, as a linear map of the sources."""
        carried = self.blocks.apply(transition, self.factor)
        fresh = self.noise[:, None, None] * self.blocks.lift(noise_factor)
        return jnp.concatenate([carried, fresh], axis=-1)

    def update(
        self,
        query: Float[Array, "blocks k width"],
        discretised: tuple[Transition, Transition] | None = None,
    ) -> Update:
        """Condition on the constraint, with a single triangularisation.

        `query` is a linear map of the leading sources, to describe given the new state.
        """
        constraint = self.constraint
        predicted = self.spread(*(discretised or self.discretise()))
        query = jnp.pad(
            query, [(0, 0), (0, 0), (0, predicted.shape[2] - query.shape[2])]
        )
        # Without the constrained rows the stack has full rank, so its factor is unique
        # and differentiable. In this order, the higher rows' noise stays triangular.
        stack = [constraint.observed(predicted), constraint.free(predicted)]
        group = self.blocks.group
        num_triangular = constraint.num_triangular(self.num_derivatives + 1)
        joint = split(jnp.concatenate(stack, axis=1), query, num_triangular)
        state = Split.of_lower(joint.observed, group)

        whitened = state.whiten(constraint.defect) / self.unit[:, None, None]
        offset = matmul(joint.cross[..., :group], whitened)
        return Update(
            self.blocks.unpack(_correction(state, constraint)),
            constraint.complete(state.rest),
            whitened,
            Conditional(joint.cross[..., group:], Gaussian(offset, joint.rest)),
        )


def _correction(
    state: Split, constraint: Constraint
) -> Float[Array, "blocks rows columns"]:
    def response(defect: Array) -> Array:
        return constraint.complete(state.given(state.whiten(defect)).mean, defect)

    defect = constraint.defect
    if defect.shape[-1] == 1:
        return response(defect)
    # The components share one gain, so find that first and pass over them once.
    return matmul(response(jnp.ones_like(defect[..., :1])), defect)
