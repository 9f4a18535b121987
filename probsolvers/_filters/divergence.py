"""Tells a diverging solve from a merely coarse one. Both stay finite for long."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Flag

# A start from rest has an error of about ν times the state, and is healthy.
_GROSS_PER_DERIVATIVE = 3.0
# The share of a component's size at which a growing oscillation counts.
_VISIBLE = 0.03
_SPARE_STRIKES = 5


class ErrorHistory(eqx.Module):
    """What the local errors have done so far, component by component."""

    error: Float[Array, " d"]
    # The largest so far, or a solution that decays to zero would raise a false alarm.
    size: Float[Array, " d"]
    strikes: Float[Array, " d"]

    @classmethod
    def start(cls, y: Float[Array, " d"]) -> "ErrorHistory":
        zeros = jnp.zeros_like(y)
        return cls(zeros, jnp.abs(jax.lax.stop_gradient(y)), zeros)

    def forget_errors(self, y: Float[Array, " d"]) -> "ErrorHistory":
        fresh = ErrorHistory.start(y)
        return dataclasses.replace(fresh, size=jnp.maximum(self.size, fresh.size))

    def record(
        self, error: Float[Array, " d"], y: Float[Array, " d"]
    ) -> "ErrorHistory":
        error, y = jax.lax.stop_gradient((error, y))
        # The unstable mode of a multistep method flips its sign at every step.
        flips = (error < 0) != (self.error < 0)
        grows = jnp.abs(error) > jnp.abs(self.error)
        strikes = jnp.maximum(self.strikes + jnp.where(flips & grows, 1, -2), 0)
        return ErrorHistory(error, jnp.maximum(self.size, jnp.abs(y)), strikes)

    def diverges(self, num_derivatives: int) -> Flag:
        error, largest = jnp.abs(self.error), jnp.max(self.size)
        gross = error > _GROSS_PER_DERIVATIVE * (num_derivatives + 1) * largest
        rounding = 1000 * jnp.finfo(error.dtype).eps * largest
        visible = error > _VISIBLE * self.size + rounding
        persists = self.strikes >= num_derivatives + _SPARE_STRIKES
        return jnp.any(gross | (visible & persists))
