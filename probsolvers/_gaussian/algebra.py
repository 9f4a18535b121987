"""Square-root Gaussians. Every covariance is `factor @ factor.mT`, block by block."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import identity, matmul, orthogonalise, solve_lower, triangularise


class Gaussian(eqx.Module):
    mean: Float[Array, "blocks n columns"]
    factor: Float[Array, "blocks n width"]

    @classmethod
    def standard(cls, mean_like: Float[Array, "blocks n columns"]) -> "Gaussian":
        return cls(jnp.zeros_like(mean_like), _identity(mean_like))

    def compress(self, num_triangular: int = 0) -> "Gaussian":
        """The same distribution, with a square, triangular factor."""
        return Gaussian(self.mean, triangularise(self.factor, num_triangular))


class Conditional(eqx.Module):
    """x given z is `gain @ z + noise`."""

    gain: Float[Array, "blocks n m"]
    noise: Gaussian

    @classmethod
    def identity(cls, mean_like: Float[Array, "blocks n columns"]) -> "Conditional":
        gain = _identity(mean_like)
        return cls(gain, Gaussian(jnp.zeros_like(mean_like), jnp.zeros_like(gain)))

    def push(self, given: Gaussian) -> Gaussian:
        """The distribution of x, from that of z."""
        factors = [matmul(self.gain, given.factor), self.noise.factor]
        mean = matmul(self.gain, given.mean) + self.noise.mean
        return Gaussian(mean, jnp.concatenate(factors, axis=-1))

    def compose(self, inner: "Conditional") -> "Conditional":
        """x given w, where `inner` is z given w."""
        return Conditional(matmul(self.gain, inner.gain), self.push(inner.noise))

    def rows(self, start: int, stop: int) -> "Conditional":
        return jax.tree.map(lambda x: x[:, start:stop], self)

    def with_map(self, gain: Float[Array, "blocks n m"]) -> "Conditional":
        """The noise-free conditional with this gain, and the shapes of `self`."""
        return Conditional(gain, jax.tree.map(jnp.zeros_like, self.noise))


def _identity(
    mean_like: Float[Array, "blocks n columns"],
) -> Float[Array, "blocks n n"]:
    count, size, _ = mean_like.shape
    return jnp.broadcast_to(identity(size, mean_like.dtype), (count, size, size))


class Split(eqx.Module):
    """A joint factor, rotated to [[observed, 0], [cross, rest]]."""

    observed: Float[Array, "blocks m m"]
    cross: Float[Array, "blocks n m"]
    rest: Float[Array, "blocks n width"]

    @classmethod
    def of_lower(cls, lower: Float[Array, "blocks n n"], size: int) -> "Split":
        """From a triangular factor whose first `size` rows are observed."""
        observed, others = lower[:, :size], lower[:, size:]
        return cls(observed[..., :size], others[..., :size], others[..., size:])

    def whiten(
        self, deviation: Float[Array, "blocks m columns"]
    ) -> Float[Array, "blocks m columns"]:
        return solve_lower(self.observed, deviation)

    def given(self, whitened: Float[Array, "blocks m columns"]) -> Gaussian:
        """The other rows' deviation, given the whitened one of the observed rows."""
        return Gaussian(matmul(self.cross, whitened), self.rest)


def split(
    observed: Float[Array, "blocks m width"],
    others: Float[Array, "blocks n width"],
    num_triangular: int = 0,
) -> Split:
    """Prepare to condition some rows of a joint factor on the observed ones."""
    size = observed.shape[-2]
    joint = jnp.concatenate([observed, others], axis=-2)
    lower, rest = orthogonalise(joint, size, num_triangular)
    return Split(lower[:, :size], lower[:, size:], rest)
