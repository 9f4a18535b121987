import functools as ft
import math
from fractions import Fraction
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import powers, safe_sqrt
from .._types import Scalar
from .base import AbstractPrior


class IntegratedWiener(AbstractPrior):
    """The prior whose highest derivative is a Wiener process.

    Its mean extrapolates with the Taylor polynomial.
    """

    is_polynomial: ClassVar[bool] = True

    def discretise(
        self, num_derivatives: int, dt: Scalar, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        size = num_derivatives + 1
        noise_factor = jnp.asarray(wiener_noise_factor(num_derivatives), dt.dtype)
        if fraction is None:
            return jnp.asarray(_pascal(size), dt.dtype), noise_factor
        shares = noise_shares(fraction, size)
        return shift_polynomial(fraction, size), noise_factor * shares[:, None]


def shift_polynomial(x: Scalar, size: int) -> Float[Array, "size size"]:
    """The matrix that moves a polynomial's coefficients from 0 to `x`."""
    above_diagonal = np.maximum(np.arange(size) - np.arange(size)[:, None], 0)
    return jnp.asarray(_pascal(size), x.dtype) * powers(x, size)[above_diagonal]


def noise_shares(fraction: Scalar, size: int) -> Float[Array, " size"]:
    """From the units of the noise of part of a step, to those of the whole step."""
    return powers(fraction, size)[::-1] * safe_sqrt(fraction)


def _pascal(size: int) -> np.ndarray:
    return np.array(
        [[math.comb(j, i) for j in range(size)] for i in range(size)], float
    )


@ft.cache
def wiener_noise_factor(order: int) -> np.ndarray:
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
