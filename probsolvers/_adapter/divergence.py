"""Tells an unstable solve from a merely coarse one. Both stay finite for long.

A large local error alone proves little: a start from rest or a jump has one too. An
instability feeds the error back through the field, so that the residual, which is the
slope less its forecast, alternates in sign and grows.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import apart, safe_reciprocal
from .._types import Scalar

# The weight of a past amplitude or oscillation, one step later.
_MEMORY = 0.9
# A local error of this share of its component's size is visible.
_VISIBLE = 0.03
# A jump in the field causes up to about 5 oscillations in a filter.
_MAX_OSCILLATIONS = 6
# With one at every step the count settles at 10. Then even a faint error is unstable.
_LASTING = 7.5
_FAINT = 1e-3
# How many times an oscillation that grows fast may count.
_MAX_WEIGHT = 3


class DivergenceGuard(eqx.Module):
    """What a solve has done so far, in one array, which a loop carries faster."""

    rows: Float[Array, "4 d"]

    @classmethod
    def start(
        cls, y: Float[Array, " d"], slope: Float[Array, " d"]
    ) -> "DivergenceGuard":
        rows = jnp.stack([jnp.abs(y), slope, slope, jnp.zeros_like(y)])
        return cls(jax.lax.stop_gradient(rows))

    @property
    def size(self) -> Float[Array, " d"]:
        """The largest `y` so far, or a decay to zero would raise a false alarm."""
        return self.rows[..., 0, :]

    @property
    def slope(self) -> Float[Array, " d"]:
        return self.rows[..., 1, :]

    @property
    def amplitude(self) -> Float[Array, " d"]:
        """The largest recent residual, with its sign."""
        return self.rows[..., 2, :]

    @property
    def oscillations(self) -> Float[Array, " d"]:
        """How often, recently, a residual of the other sign replaced the amplitude."""
        return self.rows[..., 3, :]

    def with_size_of(self, earlier: "DivergenceGuard") -> "DivergenceGuard":
        """For a guard that starts anew after a jump."""
        return self.with_least_size(earlier.size)

    def with_least_size(self, least: Float[Array, " #d"]) -> "DivergenceGuard":
        size = jnp.maximum(self.size, jax.lax.stop_gradient(least))
        return DivergenceGuard(jnp.concatenate([size[None], self.rows[1:]]))

    def is_visible(self, error: Float[Array, " d"]) -> Bool[Array, " d"]:
        return error > _VISIBLE * self.size

    def record(
        self,
        y: Float[Array, " d"],
        slope: Float[Array, " d"],
        error: Float[Array, " d"],
        dt: Scalar,
        residual: Float[Array, " d"] | None = None,
        min_growth: float = 1.0,
        unsettled: Bool[Array, " d"] | None = None,
    ) -> "DivergenceGuard":
        """Take in the end of a step of length `dt`, with its local `error`.

        Without a `residual`, the forecast is the last slope. An oscillation is harmless
        if it grows by less than the factor `min_growth`. The filters need 1, since just
        inside its stability limit `EK0` rings and is accurate.

        Where an iteration inside the step is `unsettled`, its residual grew from pass
        to pass. The steps' ends need not show that as an oscillation.
        """
        y, slope, dt, residual = jax.lax.stop_gradient((y, slope, dt, residual))
        if residual is None:
            residual = slope - self.slope
        growth = residual * safe_reciprocal(self.amplitude)
        # The first may be a jump. It counts once, as does any sudden residual.
        later = jnp.where(
            growth < -min_growth, jnp.clip(growth / -1.5, 1, _MAX_WEIGHT), 0
        )
        first = (growth < -min_growth) | (growth > 8)
        weight = jnp.where(self.oscillations > 0.5, later, first.astype(y.dtype))
        # Nothing is forgotten while the error is visible.
        visible = self.is_visible(error)
        kept = jnp.where(visible, self.oscillations, _MEMORY * self.oscillations)
        is_peak = jnp.abs(residual) > min_growth * jnp.abs(self.amplitude)
        # After a pause of one step, the bar is `_MEMORY` for any `min_growth`.
        faded = _MEMORY / min_growth * self.amplitude
        amplitude = jnp.where(is_peak, residual, faded)
        # Growth that the slope does not explain is error, and must not count as size.
        reach = self.size + dt * jnp.maximum(jnp.abs(slope), jnp.abs(self.slope))
        size = jnp.clip(jnp.abs(y), self.size, reach)
        if unsettled is not None:
            # An unstable mode is so in all its components. One alone may be driven.
            unstable = visible & jnp.all(unsettled | ~visible)
            weight = jnp.where(unstable, _MAX_WEIGHT, weight)
            size = jnp.where(unstable, self.size, size)
        rows = (size, slope, amplitude, kept + weight)
        return DivergenceGuard(jnp.stack([apart(x) for x in rows]))

    def diverges(
        self,
        error: Float[Array, " d"],
        order: int,
        max_oscillations: int = _MAX_OSCILLATIONS,
    ) -> Bool[Array, " d"]:
        """Where the last recorded step shows a method of this `order` is unstable."""
        largest = jnp.max(self.size)
        # Extrapolation alone can magnify a jump by about 2 to the power of the order.
        gross = error > 2 ** (order + 4) * largest
        lasting = self.oscillations > _LASTING
        share = jnp.where(lasting, _FAINT, _VISIBLE).astype(error.dtype)
        rounding = 1000 * jnp.finfo(error.dtype).eps * largest
        visible = error > share * self.size + rounding
        return gross | (visible & (self.oscillations > max_oscillations))
