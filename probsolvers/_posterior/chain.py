import functools as ft

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._gaussian import Blocks, Conditional, Gain, Gaussian, LinearObservation
from .._linalg import diagonal, matmul
from .._types import Scalar


class Observations(eqx.Module):
    """At each time, `residual = matrix @ latent + noise_std * standard normal`."""

    matrix: Float[Array, "times blocks size latent"]
    # Each column is filtered alike.
    residual: Float[Array, "times blocks size columns"]
    noise_std: Float[Array, "times blocks size"]
    present: Bool[Array, "times blocks size"]


class Innovations(eqx.Module):
    """Both are zero where a datum is missing."""

    whitened: Float[Array, "times blocks size columns"]
    # The logarithm of each one's density at zero.
    log_peak: Float[Array, "times blocks size"]

    def log_likelihood(self) -> Scalar:
        """Of the first column. A second is added to it, times one standard normal."""
        residual, total = self.whitened[..., 0], jnp.sum(self.log_peak)
        if self.whitened.shape[-1] == 2:
            shared = self.whitened[..., 1]
            precision = 1 + jnp.sum(shared**2)
            weight = jnp.sum(shared * residual) / precision
            residual = residual - weight * shared
            total = total - (weight**2 + jnp.log(precision)) / 2
        return total - jnp.sum(residual**2) / 2


class Chain(eqx.Module):
    """A zero-mean Gauss–Markov chain that runs from the last time to the first.

    Each latent state is `gain` times the next, plus `noise` times a standard normal.
    The state after the last is standard normal.
    """

    gain: Float[Array, "times blocks latent latent"]
    noise: Float[Array, "times blocks latent width"]

    def sample(
        self,
        key: PRNGKeyArray,
        readout: Float[Array, "times blocks rows latent"],
        columns: int,
    ) -> Float[Array, "times blocks rows columns"]:
        """`readout` times one path of the chain, for each of `columns` components."""
        times, count, size, width = self.noise.shape
        dtype = self.noise.dtype

        def step(
            latent: Array, inputs: tuple["Chain", Array, Array]
        ) -> tuple[Array, Array]:
            link, readout, key = inputs
            draw = jax.random.normal(key, (count, width, columns), dtype)
            latent = matmul(link.gain, latent) + matmul(link.noise, draw)
            return latent, matmul(readout, latent)

        keys = jax.random.split(key, times + 1)
        last = jax.random.normal(keys[-1], (count, size, columns), dtype)
        return jax.lax.scan(step, last, (self, readout, keys[:-1]), reverse=True)[1]

    def whiten(self, observations: Observations, densify: Blocks | None) -> Innovations:
        """Make the residuals independent, by a Kalman filter.

        With `densify`, the chain's blocks are first joined into one. Otherwise a
        shared block is repeated for each block of the observations.
        """
        _, count, _, size = observations.matrix.shape
        columns = observations.residual.shape[-1]
        zeros = jnp.zeros((count, size, columns), self.gain.dtype)

        def match(matrix: Array) -> Array:
            if densify is not None:
                return densify.to_dense(matrix)[None]
            return jnp.broadcast_to(matrix, (count, *matrix.shape[1:]))

        # Doing a step again is faster than storing its every reflection.
        @ft.partial(jax.checkpoint, prevent_cse=False)
        def step(
            latent: Gaussian, inputs: tuple["Chain", Observations]
        ) -> tuple[Gaussian, Innovations]:
            link, observed = inputs
            link = Conditional(match(link.gain), Gaussian(zeros, match(link.noise)))
            return observe(link.push(latent), observed)

        last = Gaussian.standard(zeros)
        return jax.lax.scan(step, last, (self, observations), reverse=True)[1]


def observe(latent: Gaussian, observed: Observations) -> tuple[Gaussian, Innovations]:
    """One update of a Kalman filter."""
    present = observed.present
    # A missing datum becomes one that says nothing about the state.
    matrix = jnp.where(present[..., None], observed.matrix, 0)
    noise_std = jnp.where(present, observed.noise_std, 1)
    residual = jnp.where(present[..., None], observed.residual, 0)
    # Rows of order one keep their squares in range.
    unit = jax.lax.stop_gradient(noise_std + jnp.max(jnp.abs(matrix), axis=-1))
    unit = jnp.where(unit > 0, unit, 1)[..., None]
    matrix, residual = matrix / unit, residual / unit
    residual = residual - matmul(matrix, latent.mean)
    observation = LinearObservation(residual, matrix, noise_std / unit[..., 0])
    gain = Gain.of(observation, latent.factor, jnp.ones(len(matrix), matrix.dtype))

    log_std = jnp.log(diagonal(gain.state.observed)) + jnp.log(unit[..., 0])
    log_peak = jnp.where(present, -jnp.log(2 * jnp.pi) / 2 - log_std, 0)
    whitened = gain.whiten(residual)
    latent = Gaussian(latent.mean + gain.state.given(whitened).mean, gain.factor)
    return latent, Innovations(whitened, log_peak)
