"""A covariance whose entries would underflow or overflow.

Over a step h, a filter's noise goes with h to the power of its order, and its scale
with the solution's highest derivative. Either can leave the range of float32.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Flag, Scalar


def smallest_noise(dtype: np.dtype) -> float:
    """Relative to a factor of order one. The square of its square is still a float.

    Less would underflow in a derivative, or leave the factor without full rank.
    """
    return float(jnp.finfo(dtype).tiny) ** 0.25


class ScaledFactor(eqx.Module):
    """The covariance factor `unit * factor`, and a noise of the size `unit * noise`."""

    factor: Float[Array, "blocks rows rank"]
    noise: Float[Array, " blocks"]
    unit: Float[Array, " blocks"]

    def normalised(self) -> "ScaledFactor":
        """In the unit that makes the largest entry one, so squares stay in range."""
        limits = jnp.finfo(self.unit.dtype)
        peak = jnp.maximum(jnp.max(jnp.abs(self.factor), axis=(1, 2)), self.noise)
        # Any unit will do, so it needs no gradient. The floor is safe to divide by.
        peak = jnp.maximum(jax.lax.stop_gradient(peak), limits.tiny**0.9)
        return ScaledFactor(
            self.factor * (1 / peak)[:, None, None],
            jnp.maximum(self.noise / peak, smallest_noise(peak.dtype)),
            self.unit * peak,
        )

    def is_out_of_range(self, size: Scalar) -> Flag:
        """Whether the unit has overflowed, or a residual divided by it underflows.

        `size` is that of the solution, and a residual may be below its rounding.
        """
        limits = jnp.finfo(self.unit.dtype)
        underflows = jnp.max(self.unit) * limits.tiny > limits.eps**1.5 * size
        finite = jnp.all(jnp.isfinite(self.unit) & jnp.isfinite(1 / self.unit))
        return (underflows & (size > 0)) | ~finite
