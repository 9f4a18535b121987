"""A filter's Gaussian, and what the prior makes of it over a step.

Derivatives are held as the Taylor coefficients `dt**k * y⁽ᵏ⁾ / k!`. That is the
preconditioner of Krämer and Hennig up to a scalar, and keeps every row in the units of
`y`.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, ScaledFactor
from .._linalg import apart, powers, safe_reciprocal
from .._priors import AbstractPrior, Transition, discretise_blocks
from .._types import RealLike, Scalar
from .domain import Domain


class Belief(eqx.Module):
    """A Gaussian over the solution and its derivatives at one time."""

    y: Float[Array, "order d"]
    # The Taylor coefficients that `y` does not hold, for the time unit `dt`.
    higher: Float[Array, "n-order d"]
    dt: Scalar
    # Over all the coefficients, with the noise of the step that led here.
    covariance: ScaledFactor

    @property
    def slope(self) -> Float[Array, " d"]:
        """The derivative of the last row of `y`."""
        order = len(self.y)
        return self.higher[0] * (math.factorial(order) / self.dt**order)

    def mean(self, ratios: Float[Array, " n"] | None = None) -> Float[Array, "n d"]:
        """All the Taylor coefficients. With `ratios`, in another unit of time."""
        y, order = self.y, len(self.y)
        parts = [y if order == 1 else y * powers(self.dt, order)[:, None], self.higher]
        if ratios is not None:
            # Before they are joined, which saves a pass over the state.
            parts = map(jnp.multiply, parts, jnp.split(ratios[:, None], [order]))
        return jnp.concatenate(list(parts))


class Prediction(eqx.Module):
    """The prior's mean over a step, in Taylor coefficients for the unit `length`."""

    length: Scalar
    # `length`, or the last step's where a finished member of a batch steps by zero.
    dt: Scalar
    # The powers of this step over the last.
    ratios: Float[Array, " n"]
    transition: Transition
    noise_factor: Transition
    y0: Float[Array, "order d"]
    start: Float[Array, "n d"]
    # `mean` less `start`. Each keeps digits that the other loses.
    change: Float[Array, "n d"]
    mean: Float[Array, "n d"]
    # That of `start`, and the noise that the last step's output scale gives this one.
    covariance: ScaledFactor
    # Where this step may evaluate the field.
    domain: Domain = Domain()

    @property
    def y(self) -> Float[Array, "order d"]:
        return self.y0 + self.in_units_of_y(self.change)

    def moved(self, correction: Float[Array, "n d"]) -> "Prediction":
        change, mean = self.change + correction, self.mean + correction
        return dataclasses.replace(self, change=change, mean=mean)

    def in_units_of_y(
        self, coefficients: Float[Array, "k d"]
    ) -> Float[Array, "order d"]:
        order = len(self.y0)
        if order == 1:
            return coefficients[:1]
        rates = safe_reciprocal(powers(self.length, order))
        return coefficients[:order] * rates[:, None]


def predict(
    prior: AbstractPrior, blocks: Blocks, belief: Belief, length: RealLike
) -> Prediction:
    size, old = len(belief.y) + len(belief.higher), belief.covariance
    length = jnp.asarray(length, belief.dt.dtype)
    dt = jnp.where(length > 0, length, belief.dt)
    ratios = powers(length / belief.dt, size)
    start = apart(belief.mean(ratios))
    transition, noise_factor = discretise_blocks(prior, blocks, size - 1, dt)
    change, mean = prior.extrapolate(transition, start, dt)
    noise = old.noise * ratios[-1] * jnp.sqrt(dt / belief.dt)
    covariance = ScaledFactor(old.factor * blocks.spread(ratios), noise, old.unit)
    matrices, means = (transition, noise_factor), (belief.y, start, change, mean)
    return Prediction(length, dt, ratios, *matrices, *means, covariance)
