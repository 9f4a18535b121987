import abc
import math
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks
from .._linalg import identity
from .._types import Scalar

# One matrix for every component, or one for each block.
Transition: TypeAlias = Float[Array, "n n"] | Float[Array, "blocks rows rows"]


class AbstractPrior(eqx.Module):
    """A Gauss–Markov process that models each component of the solution.

    Only `discretise` is required. Declare any field that is not an array or a number as
    static.
    """

    is_polynomial: ClassVar[bool] = False
    """Whether the mean is the Taylor polynomial, which is faster to interpolate."""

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

    def linear_part(self) -> Float[Array, "..."] | None:
        """The L of a linear ODE y' = L y that the mean solves exactly, if there is one.

        A filter takes it for the Jacobian that it does not compute. It is a number, or
        a vector for a diagonal matrix, or a matrix. With a vector, `discretise` gives a
        stack with one matrix for each component. With a matrix, it gives matrices over
        every coefficient of every component, with the components running fastest.
        """
        return None

    def in_forward_time(self, direction: Scalar) -> "AbstractPrior":
        """The prior for the time `direction * t`. `direction` has the solve's dtype."""
        return self

    def extrapolate(
        self,
        transition: Transition,
        start: Float[Array, "n d"],
        dt: Scalar,
        fraction: Scalar | None = None,
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """The change in the Taylor coefficients `start`, and their new values.

        Override it if the product with `transition` loses digits. That is the matrix
        of `discretise`, or with a vector or matrix `linear_part` a stack of its
        diagonal blocks.
        """
        change = increment(transition, start)
        return change, start + change


def increment(
    transition: Transition, start: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    unchanged = identity(transition.shape[-1], transition.dtype)
    growth = transition - jnp.broadcast_to(unchanged, transition.shape)
    return Blocks.of(transition, start).act(growth, start)


def refine_blocks(prior: AbstractPrior, blocks: Blocks) -> Blocks:
    """The simplest structure that holds both `blocks` and the prior."""
    rate = prior.linear_part()
    if rate is None or rate.ndim == 0:
        return blocks
    if len(rate) != blocks.size:
        raise ValueError(
            f"The prior's `rate` has the shape {rate.shape}, for a state with "
            f"{blocks.size} components. Pass a row for each, or a single number. "
            "`BacksolveAdjoint` adds to the state: give it its own solver, "
            "`BacksolveAdjoint(solver=...)`."
        )
    coupled = rate.ndim == 2 or blocks.group > 1
    return Blocks.dense(blocks.size) if coupled else Blocks.diagonal(blocks.size)


def linear_blocks(
    rate: Float[Array, "..."], blocks: Blocks
) -> Float[Array, "blocks group group"]:
    """A `linear_part`, in such blocks."""
    if rate.ndim == 2:
        return rate[None]
    entries = jnp.broadcast_to(rate, (blocks.count * blocks.group,))
    identity = jnp.eye(blocks.group, dtype=rate.dtype)[None]
    return identity * entries.reshape(blocks.count, 1, -1)


def discretise_blocks(
    prior: AbstractPrior,
    blocks: Blocks,
    num_derivatives: int,
    dt: Scalar,
    fraction: Scalar | None = None,
) -> tuple[Transition, Transition]:
    transition, noise_factor = prior.discretise(num_derivatives, dt, fraction)
    rate = prior.linear_part()
    if rate is None or rate.ndim == 0:
        return transition, noise_factor
    if rate.ndim == 2:
        return transition[None], noise_factor[None]
    return blocks.gather(transition), blocks.gather(noise_factor)


def log_noise_unit(num_derivatives: int, dt: Scalar) -> Scalar:
    """The logarithm of the unit of `discretise`'s noise, which itself may underflow."""
    return (num_derivatives + 0.5) * jnp.log(dt) - math.lgamma(num_derivatives + 1)
