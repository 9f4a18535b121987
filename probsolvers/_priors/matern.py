import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import as_real_array
from .._linalg import powers
from .._types import RealLike, Scalar
from .base import AbstractPrior
from .doubling import Drift

_BAD_LENGTHSCALE = "`lengthscale` must be one positive, finite number"


class Matern(AbstractPrior):
    """The stationary prior, for solutions that stay near zero, such as oscillations.

    With ν derivatives it has the smoothness ν + 1/2. Its mean returns to zero, and its
    variance levels off, within about `lengthscale`. The output scale is that of the
    white noise that drives it, so a long `lengthscale` gives `IntegratedWiener`.

    **Arguments:**

    - `lengthscale`: a positive time. It is stored as an array, and gradients reach it.
    """

    lengthscale: Scalar

    def __init__(self, lengthscale: RealLike):
        self.lengthscale = as_real_array(
            lengthscale, _BAD_LENGTHSCALE, max_ndim=0, valid=lambda x: x > 0
        )

    @eqx.filter_jit  # A solve discretises in several places.
    def discretise(
        self, num_derivatives: int, dt: Scalar, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        size = num_derivatives + 1
        # A traced or trained value has not met the check in `__init__`.
        lengthscale = jnp.where(self.lengthscale > 0, self.lengthscale, jnp.nan)
        rate = math.sqrt(2 * size - 1) / lengthscale.astype(dt.dtype)
        # The coefficients of (d/dt + rate) ** size.
        weights = [-size / math.factorial(size - k) for k in range(size)]

        def last_rows(dt: Scalar) -> Float[Array, "1 1 n"]:
            row = jnp.array(weights, dt.dtype) * powers(rate * dt, size + 1)[:0:-1]
            return row[None, None]

        transition, noise_factor = Drift(last_rows, 2 * rate).discretise(dt, fraction)
        return transition[0], noise_factor[0]
