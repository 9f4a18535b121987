import abc
import functools as ft
import math
from fractions import Fraction

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._linalg import powers, safe_sqrt
from ._types import Scalar


class AbstractPrior(eqx.Module):
    """A Gauss–Markov process that models each component of the solution.

    Declare any field that is not an array or a number as static.
    """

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


class IntegratedWiener(AbstractPrior):
    """The prior whose highest derivative is a Wiener process.

    Its mean extrapolates with the Taylor polynomial.
    """

    def discretise(
        self, num_derivatives: int, dt: Scalar, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        size = num_derivatives + 1
        transition = jnp.asarray(pascal(size), dt.dtype)
        noise_factor = jnp.asarray(_wiener_noise_factor(num_derivatives), dt.dtype)
        if fraction is None:
            return transition, noise_factor
        shares = powers(fraction, size)
        above_diagonal = np.maximum(np.arange(size) - np.arange(size)[:, None], 0)
        noise_shares = shares[::-1, None] * safe_sqrt(fraction)
        return transition * shares[above_diagonal], noise_factor * noise_shares


def log_noise_unit(num_derivatives: int, dt: Scalar) -> Scalar:
    """The logarithm of the unit of `discretise`'s noise, which itself may underflow."""
    return (num_derivatives + 0.5) * jnp.log(dt) - math.lgamma(num_derivatives + 1)


def pascal(size: int) -> np.ndarray:
    """The matrix that moves a polynomial's coefficients from 0 to 1."""
    return np.array(
        [[math.comb(j, i) for j in range(size)] for i in range(size)], float
    )


@ft.cache
def _wiener_noise_factor(order: int) -> np.ndarray:
    # A Hilbert matrix up to scaling. At order 11 its condition number is 1e16, so
    # eliminate in exact fractions.
    indices = range(order + 1)
    rest = np.array(
        [[Fraction(1, 2 * order + 1 - i - j) for j in indices] for i in indices]
    )
    factor = np.zeros(rest.shape)
    for k in indices:
        column = rest[:, k] / rest[k, k]
        factor[:, k] = column.astype(float) * math.sqrt(rest[k, k])
        rest = rest - np.outer(column, rest[k])
    return np.array([math.comb(order, i) for i in indices])[:, None] * factor
