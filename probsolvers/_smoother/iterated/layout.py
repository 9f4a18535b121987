"""Where a window's nodes lie, and the units that keep its numbers in range."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._filter.state import FilterState
from ..._gaussian import smallest_noise
from ..._linalg import powers, rms
from ..._tracing import take
from ..._types import Scalar

# A constant scale suits steps of one length, not all that `StepTo` may take. So
# without a grid, it holds only for steps within this factor of the first.
_MAX_STEP_RATIO = 2
# `ConstantStepSize` changes the length twice. After more, the noise is at least this
# share of the least std in `y`, or updates would change `y`, not its derivatives.
_MAX_CHANGES = 2
_MIN_NOISE = 1e-3


class Layout(eqx.Module):
    """Node 0 is the window's start, and step j leads to node j + 1.

    The steps after the first `count` are padding, and change nothing.
    """

    # The time unit of each node's Taylor coefficients.
    dts: Float[Array, " k+1"]
    # The unit of each node's covariance factor, over that of the incoming state.
    units: Float[Array, " k+1"]
    # The size of each step's noise, in the unit of its end.
    noise: Float[Array, " k"]
    # A float, so that it can pass through a derivative rule.
    num_steps: Scalar

    @classmethod
    def of(
        cls,
        lengths: Float[Array, " k"],
        state: FilterState,
        order: int,
        on_grid: bool,
        constant_scale: bool,
        num_changes: Int[Array, ""],
    ) -> "Layout":
        """For `order` derivatives. Lengths of zero pad the end."""
        count = jnp.sum(lengths > 0, dtype=jnp.int32)
        dts = jnp.append(state.dt, lengths.astype(state.dt.dtype))
        dts = dts[jnp.minimum(jnp.arange(len(dts), dtype=jnp.int32), count)]

        # The noise in `y` goes with this power of the step.
        power = order + 0.5 if constant_scale else 0
        first = jnp.log(state.covariance.noise[0]) + power * jnp.log(dts[1] / dts[0])
        first = jnp.where(state.num_updates == 0, 0, first)
        if not on_grid:
            first = _follow_controller(first, state, power, num_changes)
        log_noise = first + power * jnp.log(dts[1:] / dts[1])
        # Any unit will do that keeps squares in range, so it needs no gradient.
        stretch = order * jnp.log(dts[1:] / dts[0])
        peaks = jnp.append(0, jnp.maximum(log_noise, stretch))
        log_units = jax.lax.cummax(jax.lax.stop_gradient(peaks))
        noise = jnp.exp(log_noise - log_units[1:])
        noise = jnp.maximum(noise, smallest_noise(dts.dtype))
        return cls(dts, jnp.exp(log_units), noise, count.astype(dts.dtype))

    def first(self, count: Int[Array, ""]) -> "Layout":
        """With all later steps as padding."""
        cut = dataclasses.replace(self, num_steps=count.astype(self.dts.dtype))
        dts, units = take((self.dts, self.units), cut.nodes)
        noise = self.noise[jnp.maximum(cut.nodes[1:] - 1, 0)]
        return Layout(dts, units, noise, cut.num_steps)

    @property
    def count(self) -> Int[Array, ""]:
        return jax.lax.stop_gradient(self.num_steps).astype(jnp.int32)

    @property
    def active(self) -> Array:
        return jnp.arange(len(self.noise), dtype=jnp.int32) < self.count

    @property
    def nodes(self) -> Int[Array, " k+1"]:
        """Each node, or the last real one in place of the padding."""
        return jnp.minimum(jnp.arange(len(self.dts), dtype=jnp.int32), self.count)

    @property
    def shrinkage(self) -> Float[Array, " k"]:
        """What each step's change of unit does to a covariance factor."""
        return self.units[:-1] / self.units[1:]

    @property
    def centred_units(self) -> Float[Array, " k+1"]:
        """Those of the means, which may have any, so their range is centred on one."""
        return self.units / jnp.sqrt(jax.lax.stop_gradient(self.units[-1]))

    def ratios(self, size: int) -> Float[Array, "k size"]:
        """What each step's change of time unit does to the Taylor coefficients."""
        return jax.vmap(lambda x: powers(x, size))(self.dts[1:] / self.dts[:-1])


def _follow_controller(
    log_noise: Scalar, state: FilterState, power: float, num_changes: Int[Array, ""]
) -> Scalar:
    band, log_unit = (
        power * math.log(_MAX_STEP_RATIO),
        jnp.log(state.covariance.unit[0]),
    )
    log_noise = jnp.clip(log_noise, -band - log_unit, band - log_unit)
    rows = state.covariance.factor[0, : state.higher.shape[1]]
    # Noise beyond a component's own uncertainty would compound from window to window.
    std = jnp.min(rms(rows)) * math.sqrt(rows.shape[1])
    floor = jnp.maximum(log_noise, jnp.log(_MIN_NOISE * std))
    return jnp.where(num_changes > _MAX_CHANGES, floor, log_noise)
