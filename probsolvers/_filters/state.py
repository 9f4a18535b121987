"""What a filter carries from step to step, and how it starts."""

import dataclasses
import math
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._adapter.results import RESULTS
from .._gaussian import Blocks
from .._linalg import powers
from .._types import Flag, RealLike, Scalar
from .divergence import Monitor
from .initialisation import AbstractInitialisation

# A step this much shorter than the last one is a sliver. Its defect is mostly left
# over from the last linearisation, or rounding, and an update would divide it by
# powers of the step. So the filter only extrapolates the mean.
SLIVER = 0.01
# A larger count would round away the fraction of `FilterState.tally`.
_MAX_TALLY = 1000


class FilterState(eqx.Module):
    """The filter's Gaussian. Diffrax holds the mean of `y`."""

    # The Taylor coefficients that `y` does not hold, for the time unit `dt`.
    higher: Float[Array, "n-order d"]
    dt: Scalar
    # The covariance factor and the size of the last step's noise, in units of `unit`.
    factor: Float[Array, "blocks rows rank"]
    noise: Float[Array, " blocks"]
    unit: Float[Array, " blocks"]
    # The root of the sum, over all updates, of the mean squared whitened defect.
    total_misfit: Float[Array, " scales"]
    num_updates: Scalar
    # `num_changes`, plus 1/4 in forward time or 1/2 in reversed time. Users store this
    # state, so it cannot gain an array, and a stored one may have no fraction.
    tally: Scalar
    # The time spent in slivers since the last update.
    lag: Scalar
    last_error: Scalar
    monitor: Monitor
    # For a `MassMatrixTerm`, the projector onto the algebraic variables.
    algebraic: Float[Array, "d d"] | None = None

    @classmethod
    def exact(
        cls,
        y: Float[Array, "order d"],
        higher: Float[Array, "n-order d"],
        dt: Scalar,
        blocks: Blocks,
        per_dimension: bool,
        direction: Scalar,
    ) -> "FilterState":
        """The state before any step, without uncertainty."""
        rows = (len(y) + len(higher)) * blocks.group
        zero, ones = jnp.zeros_like(dt), jnp.ones(blocks.count, y.dtype)
        return cls(
            higher=higher,
            dt=dt,
            factor=jnp.zeros((blocks.count, rows, rows - blocks.group), y.dtype),
            noise=ones,
            unit=ones,
            total_misfit=jnp.zeros(blocks.count if per_dimension else 1, y.dtype),
            num_updates=zero,
            tally=_mark(direction),
            lag=zero,
            last_error=zero,
            monitor=Monitor.start(y[-1], slope(higher, dt, len(y))),
        )

    @property
    def num_changes(self) -> Scalar:
        """How often the sub-steps of `ParaIEKS` have changed their length."""
        return jnp.floor(self.tally)

    def tally_after(self, changed: Flag) -> Scalar:
        return self.tally + jnp.where(changed & (self.tally < _MAX_TALLY), 1, 0)

    def facing(self, direction: Scalar, blocks: Blocks) -> "FilterState":
        """The same Gaussian for a solve in `direction`: one may resume either way."""
        turns = self.tally - self.num_changes == _mark(-direction)
        odd = np.arange(self.factor.shape[1] // blocks.group) % 2 == 1
        signs = jnp.where(odd & turns[None], -1, 1).astype(self.dt.dtype)[:, None]
        return dataclasses.replace(
            self,
            higher=self.higher * signs[-len(self.higher) :],
            factor=self.factor * blocks.spread(signs[:, 0]),
            tally=self.num_changes + _mark(direction),
        )

    def coefficients(
        self, y: Float[Array, "order d"], ratios: Float[Array, " n"] | None = None
    ) -> Float[Array, "n d"]:
        """The whole mean, given `y`. With `ratios`, in another unit of time."""
        order = len(y)
        parts = [y if order == 1 else y * powers(self.dt, order)[:, None], self.higher]
        if ratios is not None:
            # Before they are joined, which saves a pass over the state.
            parts = map(jnp.multiply, parts, jnp.split(ratios[:, None], [order]))
        return jnp.concatenate(list(parts))

    def std(self, blocks: Blocks, order: int) -> Float[Array, "order d"]:
        """That of the lowest Taylor coefficients."""
        return blocks.std(self.factor[:, : order * blocks.group], self.unit)

    def hold(self, length: Scalar, higher: Float[Array, "n-order d"]) -> "FilterState":
        """The state after a step without an update."""
        return dataclasses.replace(self, lag=self.lag + length, higher=higher)

    def is_short(self, length: Scalar) -> Flag:
        """Such a step is a sliver, if it is harmless in every component."""
        return self.lag + length <= SLIVER * self.dt

    def is_harmless(
        self, error: Float[Array, "order d"], y: Float[Array, "order d"]
    ) -> Bool[Array, "order d"]:
        # A real change in the field needs an update, however short the step.
        return error <= 0.1 * self.last_error + jnp.finfo(y.dtype).eps * jnp.abs(y)

    def check_overflow(self, result: diffrax.RESULTS) -> diffrax.RESULTS:
        """Means survive an overflow of the covariance's unit. A posterior does not."""
        sizes = jnp.concatenate([self.unit, 1 / self.unit, self.total_misfit])
        # In a unit that is nearly too large, the whitened defects underflow.
        limits, largest = jnp.finfo(self.unit.dtype), jnp.max(self.monitor.size)
        faint = (jnp.max(self.unit) * limits.tiny > limits.eps**1.5 * largest) & (
            largest > 0
        )
        overflow = diffrax.is_okay(result) & (faint | ~jnp.all(jnp.isfinite(sizes)))
        return RESULTS.where(overflow, RESULTS.nonfinite, result)


def _mark(direction: Scalar) -> Scalar:
    return (3 - direction) / 8


def slope(
    higher: Float[Array, "n-order d"], dt: Scalar, order: int
) -> Float[Array, " d"]:
    """The derivative of the state's last row."""
    return higher[0] * (math.factorial(order) / dt**order)


def expand(
    initialisation: AbstractInitialisation,
    field: Callable[[Scalar, Float[Array, "order d"]], Float[Array, " d"]],
    t0: RealLike,
    t1: RealLike,
    y: Float[Array, "order d"],
    num_derivatives: int,
) -> tuple[Float[Array, "n-order d"], Scalar]:
    """The Taylor coefficients at `t0` that `y` does not hold, and their time unit."""
    order = len(y)
    degree = num_derivatives + 1 - order
    dt = jnp.where(t1 > t0, t1 - t0, 1).astype(y.dtype)
    units = powers(dt, order)[:, None]

    @jax.jit  # So that the user's field is traced once, whatever the initialisation.
    def first_order(fraction: Scalar, scaled: Array) -> Array:
        rows = scaled.reshape(y.shape)
        t = (fraction * dt).astype(jnp.result_type(t0)) + t0
        top = field(t, rows / units)[None] * units[-1:] * dt
        return jnp.concatenate([rows[1:], top]).ravel()

    series = initialisation.taylor_coefficients(
        first_order, (y * units).ravel(), degree
    )
    # From the series of the state's last row to that of its first.
    divisors = [math.perm(k + order, order - 1) for k in range(degree)]
    higher = series[1:, -y.shape[1] :] / np.array(divisors, y.dtype)[:, None]
    if degree == 1:
        return higher, dt

    # With no last step to compare it with, a first step is a sliver if it is too short
    # to resolve the curvature. Claim a last step that makes it one.
    first, second = jnp.max(jnp.abs(jax.lax.stop_gradient(higher[:2])), axis=1)
    blind = (second > 0) & (second < jnp.finfo(y.dtype).eps ** 0.5 * first)
    stretch = jnp.where(blind, 1.5 / SLIVER, 1).astype(y.dtype)
    return higher * powers(stretch, order + degree)[order:, None], dt * stretch
