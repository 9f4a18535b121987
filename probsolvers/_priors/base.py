import abc
import math
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks
from .._types import Scalar

# One matrix for every component, or one for each block.
Transition: TypeAlias = Float[Array, "n n"] | Float[Array, "blocks rows rows"]


class AbstractPrior(eqx.Module):
    """A Gauss–Markov process that models each component of the solution.

    Declare any field that is not an array or a number as static.
    """

    _is_polynomial: ClassVar[bool] = False

    @abc.abstractmethod
    def discretise(
        self, num_derivatives: int, dt: Scalar, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        """The transition matrix of a step `dt`, and the factor of its noise.

        With `fraction`, from 0 to 1, they cover only that share of the step. Either way
        they act on the Taylor coefficients `dt**k * y⁽ᵏ⁾ / k!`. The factor is lower
        triangular, with no negative pivot. It is in units of `dt**(ν + 1/2) / ν!`, for
        ν derivatives and an output scale of one.
        """

    def _refine(self, blocks: Blocks) -> Blocks:
        """The simplest structure that holds both `blocks` and this prior."""
        return blocks

    def _bind(self, direction: Scalar) -> "AbstractPrior":
        """This prior in forward time, and in the dtype of the solve."""
        return self

    def _linear_part(self, blocks: Blocks) -> Float[Array, "blocks group group"] | None:
        """The linear ODE that the mean solves exactly, if there is one."""
        return None

    def _discretise(
        self,
        blocks: Blocks,
        num_derivatives: int,
        dt: Scalar,
        fraction: Scalar | None = None,
    ) -> tuple[Transition, Transition]:
        return self.discretise(num_derivatives, dt, fraction)

    def _extrapolate(
        self,
        blocks: Blocks,
        transition: Transition,
        start: Float[Array, "n d"],
        dt: Scalar,
        fraction: Scalar | None = None,
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """The change in the mean, and its end. Each keeps digits the other loses."""
        change = increment(blocks, transition, start)
        return change, start + change


def increment(
    blocks: Blocks, transition: Transition, start: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    identity = jnp.eye(transition.shape[-1], dtype=transition.dtype)
    return blocks.act(transition - jnp.broadcast_to(identity, transition.shape), start)


def log_noise_unit(num_derivatives: int, dt: Scalar) -> Scalar:
    """The logarithm of the unit of `discretise`'s noise, which itself may underflow."""
    return (num_derivatives + 0.5) * jnp.log(dt) - math.lgamma(num_derivatives + 1)
