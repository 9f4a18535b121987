"""Tells a diverging solve from a merely coarse one. Both stay finite for long.

A large local error alone proves little: a start from rest or a jump has one too. What
marks instability is that the error feeds back through the field, so that the slope
swings up and down, by more each time.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Flag, Scalar

# How much of a past swing, or of a past reversal, still counts one step later.
_MEMORY = 0.9
# The error, as a share of its component's size, that a lasting oscillation may reach.
_VISIBLE = 0.05


class Monitor(eqx.Module):
    """What the solve has done so far, component by component."""

    # The largest so far, or a solution that decays to zero would raise a false alarm.
    size: Float[Array, " d"]
    slope: Float[Array, " d"]
    # The largest recent change in the slope, with its sign.
    swing: Float[Array, " d"]
    # How often, recently, a swing has been outdone by one of the other sign.
    reversals: Float[Array, " d"]

    @classmethod
    def start(cls, y: Float[Array, " d"], slope: Float[Array, " d"]) -> "Monitor":
        y, slope = jax.lax.stop_gradient((y, slope))
        return cls(jnp.abs(y), slope, slope, jnp.zeros_like(y))

    def with_size_of(self, earlier: "Monitor") -> "Monitor":
        return dataclasses.replace(self, size=jnp.maximum(self.size, earlier.size))

    def record(
        self, y: Float[Array, " d"], slope: Float[Array, " d"], dt: Scalar
    ) -> "Monitor":
        y, slope, dt = jax.lax.stop_gradient((y, slope, dt))
        # Growth that the slope does not explain is error, and must not count as size.
        reach = self.size + dt * jnp.maximum(jnp.abs(slope), jnp.abs(self.slope))
        change = slope - self.slope
        outdone = jnp.abs(change) > jnp.abs(self.swing)
        reverses = outdone & (jnp.sign(change) * self.swing < 0)
        return Monitor(
            size=jnp.clip(jnp.abs(y), self.size, reach),
            slope=slope,
            swing=jnp.where(outdone, change, _MEMORY * self.swing),
            reversals=_MEMORY * self.reversals + reverses.astype(y.dtype),
        )

    def diverges(self, error: Float[Array, " d"], num_derivatives: int) -> Flag:
        """Whether `error` is too large for the number of recent reversals."""
        largest, order = jnp.max(self.size), num_derivatives + 1
        rounding = 1000 * jnp.finfo(error.dtype).eps * largest
        # Without a reversal, extrapolation alone can magnify a jump by 2 ** order.
        allowed = jnp.where(self.reversals > 0.5, 2 * order, 8 * 2**order)
        allowed = jnp.where(self.reversals > 1.5, 1, allowed).astype(error.dtype)
        allowed = jnp.where(
            self.reversals > 2.5, _VISIBLE * self.size + rounding, allowed * largest
        )
        return jnp.any(error > allowed)
