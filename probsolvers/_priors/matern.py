import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_real_array
from .._linalg import matmul, powers
from .._types import RealLike, Scalar
from .base import AbstractPrior, Transition
from .doubling import Drift

_BAD_LENGTHSCALE = "`lengthscale` must be one positive, finite number"
# Below this step, times the rate, that many terms of a series reach rounding.
_SHORT = 0.5
_NUM_TERMS = 13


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
        rate = self._rate(size, dt)
        # The coefficients of (d/dt + rate) ** size.
        weights = [-size / math.factorial(size - k) for k in range(size)]

        def last_rows(dt: Scalar) -> Float[Array, "1 1 n"]:
            row = jnp.array(weights, dt.dtype) * powers(rate * dt, size + 1)[:0:-1]
            return row[None, None]

        transition, noise_factor = Drift(last_rows, 2 * rate).discretise(dt, fraction)
        return transition[0], noise_factor[0]

    def extrapolate(
        self,
        transition: Transition,
        start: Float[Array, "n d"],
        dt: Scalar,
        fraction: Scalar | None = None,
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        # The first entry is so near one that its rounding would bias `y` at every step.
        # Less one, it is minus the tail of a Poisson distribution.
        size = len(start)
        x = self._rate(size, dt) * (dt if fraction is None else dt * fraction)
        weights = [1 / math.factorial(size + k) for k in range(_NUM_TERMS)]
        near = jnp.minimum(x, _SHORT)
        tail = (
            jnp.exp(-near)
            * near**size
            * sum(w * near**k for k, w in enumerate(weights))
        )
        growth = transition - jnp.eye(size, dtype=dt.dtype)
        corner = (np.arange(size**2) == 0).reshape(size, size)
        growth = jnp.where(corner & (x < _SHORT).reshape(1, 1), -tail, growth)
        change = matmul(growth, start)
        return change, start + change

    def _rate(self, size: int, dt: Scalar) -> Scalar:
        # A traced or trained value has not met the check in `__init__`.
        lengthscale = jnp.where(self.lengthscale > 0, self.lengthscale, jnp.nan)
        return math.sqrt(2 * size - 1) / lengthscale.astype(dt.dtype)
