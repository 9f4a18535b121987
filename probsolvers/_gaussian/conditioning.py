"""The Kalman update in square-root form, for any linear observation."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import matmul, quotient
from .algebra import Conditional, Gaussian, Split, split


class AbstractObservation(eqx.Module):
    """The condition H x + noise = `residual`, on a deviation x from the mean."""

    residual: eqx.AbstractVar[Float[Array, "blocks m columns"]]

    @abc.abstractmethod
    def observed(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks m width"]:
        """H times `rows`."""

    @abc.abstractmethod
    def joint(
        self, factor: Float[Array, "blocks rows width"], unit: Float[Array, " blocks"]
    ) -> tuple[Float[Array, "blocks m+rank sources"], int]:
        """A factor of the observation, stacked on the rows of x that it leaves free.

        It is in the `unit` of `factor`. Also returns how many of its last columns are
        triangular.
        """

    @abc.abstractmethod
    def complete(
        self, free: Float[Array, "blocks rank width"], residual: Array | None = None
    ) -> Float[Array, "blocks rows width"]:
        """Every row of x from the free ones, where H x is `residual`, or zero."""

    def gain(
        self,
        factor: Float[Array, "blocks rows sources"],
        unit: Float[Array, " blocks"],
        query: Float[Array, "blocks k width"] | None,
    ) -> "Gain":
        return Gain.of(self, factor, unit, query)


class LinearObservation(AbstractObservation):
    """H is `matrix`. The noise is independent, and without `noise_std` it is zero."""

    residual: Float[Array, "blocks m columns"]
    matrix: Float[Array, "blocks m rows"]
    noise_std: Float[Array, "blocks m"] | None = None

    def observed(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks m width"]:
        return matmul(self.matrix, rows)

    def joint(
        self, factor: Float[Array, "blocks rows width"], unit: Float[Array, " blocks"]
    ) -> tuple[Float[Array, "blocks m+rank sources"], int]:
        stack = jnp.concatenate([self.observed(factor), factor], axis=1)
        if self.noise_std is None:
            return stack, 0
        size = self.noise_std.shape[-1]
        diagonal = jnp.eye(stack.shape[1], size, dtype=stack.dtype)[None]
        noise = diagonal * quotient(self.noise_std, unit[:, None])[:, None]
        return jnp.concatenate([stack, noise], axis=2), size

    def complete(
        self, free: Float[Array, "blocks rank width"], residual: Array | None = None
    ) -> Float[Array, "blocks rows width"]:
        return free


class Gain(eqx.Module):
    """The part of an update that does not depend on the residual."""

    observation: AbstractObservation
    unit: Float[Array, " blocks"]
    # The observed rows and the free ones.
    state: Split
    # Those, and the rows that the caller asked about.
    query: Split

    @classmethod
    def of(
        cls,
        observation: AbstractObservation,
        factor: Float[Array, "blocks rows sources"],
        unit: Float[Array, " blocks"],
        query: Float[Array, "blocks k width"] | None = None,
    ) -> "Gain":
        """For x = `unit * factor` times standard normal sources, by one rotation.

        `query` is a linear map of the leading sources, which `backward` describes.
        """
        stack, num_triangular = observation.joint(factor, unit)
        query = stack[:, :0] if query is None else query
        query = jnp.pad(query, [(0, 0), (0, 0), (0, stack.shape[2] - query.shape[2])])
        joint = split(stack, query, num_triangular)
        state = Split.of_lower(joint.observed, observation.residual.shape[1])
        return cls(observation, unit, state, joint)

    @property
    def factor(self) -> Float[Array, "blocks rows rank"]:
        """That of x after the update, in the same unit."""
        return self.observation.complete(self.state.rest)

    def correction(
        self, residual: Float[Array, "blocks m columns"]
    ) -> Float[Array, "blocks rows columns"]:
        """The mean of x after the update."""

        def response(residual: Array) -> Array:
            free = self.state.given(self.state.whiten(residual)).mean
            return self.observation.complete(free, residual)

        _, size, columns = residual.shape
        if size > 1 or columns == 1:
            return response(residual)
        # The columns share one gain, so find that first and pass over them once.
        return matmul(response(jnp.ones_like(residual[..., :1])), residual)

    def whiten(
        self, residual: Float[Array, "blocks m columns"]
    ) -> Float[Array, "blocks m columns"]:
        return quotient(self.state.whiten(residual), self.unit[:, None, None])

    def backward(self, residual: Float[Array, "blocks m columns"]) -> Conditional:
        """The query, given the standard normal that `factor` multiplies."""
        observed, free = jnp.split(self.query.cross, [residual.shape[1]], axis=-1)
        offset = matmul(observed, self.whiten(residual))
        return Conditional(free, Gaussian(offset, self.query.rest))
