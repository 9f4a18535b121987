"""Tells a diverging solve from a merely coarse one. Both stay finite for long.

A large local error alone proves little: a start from rest or a jump has one too. What
marks instability is that the error feeds back through the field, so that the slope
swings up and down, by more each time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import safe_reciprocal
from .._types import Scalar

# How much of a past swing, or of a past reversal, still counts one step later.
_MEMORY = 0.9
# An error of this share of its component's size is visible.
_VISIBLE = 0.03
# A jump causes up to about 5 reversals.
_SUSPECT = 6
# One at every step settles at 10. Then even a faint error is an instability.
_LASTING = 7.5
_FAINT = 1e-3


class Monitor(eqx.Module):
    """What the solve has done so far, in one array because that is faster. Its rows:

    - The size: the largest so far, or a decay to zero would raise a false alarm.
    - The slope.
    - The swing: the largest recent change in the slope, with its sign.
    - The reversals: how often, recently, a swing was outdone by one of the other sign.
    """

    rows: Float[Array, "4 d"]

    @classmethod
    def start(cls, y: Float[Array, " d"], slope: Float[Array, " d"]) -> "Monitor":
        rows = jnp.stack([jnp.abs(y), slope, slope, jnp.zeros_like(y)])
        return cls(jax.lax.stop_gradient(rows))

    @property
    def size(self) -> Float[Array, " d"]:
        return self.rows[0]

    def with_size_of(self, earlier: "Monitor") -> "Monitor":
        size = jnp.maximum(self.rows[:1], earlier.rows[:1])
        return Monitor(jnp.concatenate([size, self.rows[1:]]))

    def record(
        self,
        y: Float[Array, " d"],
        slope: Float[Array, " d"],
        error: Float[Array, " d"],
        dt: Scalar,
    ) -> "Monitor":
        y, slope, dt = jax.lax.stop_gradient((y, slope, dt))
        size, last_slope, swing, reversals = self.rows
        # Growth that the slope does not explain is error, and must not count as size.
        reach = size + dt * jnp.maximum(jnp.abs(slope), jnp.abs(last_slope))
        change = slope - last_slope
        growth = change * safe_reciprocal(swing)
        # A reversal that far outdoes the last counts up to three times. The first may
        # be a jump, and counts once, as does a sudden swing of either sign.
        later = jnp.where(growth < -1, jnp.clip(growth / -1.5, 1, 3), 0)
        first = (growth < -1) | (growth > 8)
        weight = jnp.where(reversals > 0.5, later, first.astype(y.dtype))
        # Nothing is forgotten while the error is visible.
        remembered = jnp.where(error > _VISIBLE * size, reversals, _MEMORY * reversals)
        rows = [
            jnp.clip(jnp.abs(y), size, reach),
            slope,
            jnp.where(jnp.abs(change) > jnp.abs(swing), change, _MEMORY * swing),
            remembered + weight,
        ]
        return Monitor(jnp.stack(rows))

    def diverges(
        self, error: Float[Array, " d"], num_derivatives: int
    ) -> Bool[Array, " d"]:
        """Where `error` is too large for the recent reversals."""
        size, _, _, reversals = self.rows
        largest = jnp.max(size)
        # Extrapolation alone can magnify a jump by about 2 to the power of the order.
        gross = error > 2 ** (num_derivatives + 4) * largest
        share = jnp.where(reversals > _LASTING, _FAINT, _VISIBLE).astype(error.dtype)
        rounding = 1000 * jnp.finfo(error.dtype).eps * largest
        visible = error > share * size + rounding
        return gross | (visible & (reversals > _SUSPECT))
