import functools as ft
import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._field import Flattening
from .._linalg import matmul, powers, safe_reciprocal
from .._types import RealLike, Scalar
from .record import StepRecord


class Segment(eqx.Module):
    """The filter's mean over one step, in Taylor coefficients for a time unit `dt`."""

    start: Float[Array, "n d"]
    # The coefficients at the end, less what the Taylor polynomial gives there.
    correction: Float[Array, "n d"]
    dt: Scalar
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar
    flattening: Flattening

    def fraction(self, elapsed: RealLike) -> Scalar:
        """The time into the step, in units of `dt`."""
        return jnp.asarray(elapsed, self.dt.dtype) * safe_reciprocal(self.dt)


class FilterInterpolation(diffrax.AbstractLocalInterpolation):
    """The Hermite polynomial through the means of all derivatives at both ends.

    It is the integrated Wiener process's mean given those ends.
    """

    t0: RealLike
    t1: RealLike
    segment: Segment
    # Only smoothing reads it.
    record: StepRecord

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        segment = self.segment
        start, flattening = segment.start, segment.flattening
        size = len(start)
        fraction = segment.fraction(t0 - self.t0)

        def increment(fraction: Scalar) -> Float[Array, "1 d"]:
            rising = powers(fraction, size)
            falling = powers(1 - fraction, size)
            table = jnp.asarray(_hermite_table(size), start.dtype)
            blend = jnp.sum(table * falling[None], axis=1) * rising[-1] * fraction
            taylor = matmul(rising[None, 1:], start[1:])
            return taylor + matmul(blend[None], segment.correction)

        if flattening.order == 1:
            rows = start[:1] + increment(fraction)
        else:
            change, slope = jax.jvp(increment, (fraction,), (jnp.ones_like(fraction),))
            rows = jnp.concatenate(
                [start[:1] + change, slope * safe_reciprocal(segment.dt)]
            )
        # A failed step has no answer. Diffrax marks unreached times the same way.
        reached = (segment.valid != 0) | (t0 <= self.t0)
        return flattening.unflatten(jnp.where(reached, rows, jnp.inf))


@ft.cache
def _hermite_table(size: int) -> np.ndarray:
    """Row k, applied to the powers of 1 - x and multiplied by x**size, is the basis
    polynomial for the k-th coefficient at x = 1. Its terms share a sign."""
    table = np.zeros((size, size))
    for k in range(size):
        for j in range(k, size):
            table[k, j] = (-1) ** k * math.comb(size - 1 + j - k, size - 1)
    return table
