import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class AbstractNoise(eqx.Module):
    """The directions in which an implicit step may miss its equation."""

    @abc.abstractmethod
    def factor(self, jacobian: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """A factor of the covariance of the slope's residual, for a unit size."""


class IsotropicNoise(AbstractNoise):
    """The same independent noise on the slope of every component."""

    def factor(self, jacobian: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return jnp.eye(len(jacobian), dtype=jacobian.dtype)


class JacobianNoise(AbstractNoise):
    """Noise on the state, carried to the slope by the field's Jacobian.

    This is the choice of Teymur et al. It gives no spread where the field does not
    depend on the state, and far too much on a stiff problem.
    """

    def factor(self, jacobian: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return jacobian
