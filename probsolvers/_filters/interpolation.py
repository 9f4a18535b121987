import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import Flattening
from .._adapter.interpolation import AbstractStepInterpolation
from .._linalg import powers, safe_reciprocal
from .._types import RealLike, Scalar
from .path import mean_increment
from .record import StepRecord


class Segment(eqx.Module):
    """The filter's mean over one step, in Taylor coefficients for a time unit `dt`."""

    start: Float[Array, "n d"]
    # The coefficients at the end, less the prior's prediction.
    correction: Float[Array, "n d"]
    dt: Scalar
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar
    flattening: Flattening

    def fraction(self, elapsed: RealLike) -> Scalar:
        """The time into the step, in units of `dt`."""
        return jnp.asarray(elapsed, self.dt.dtype) * safe_reciprocal(self.dt)


class FilterInterpolation(AbstractStepInterpolation):
    """The prior's mean, plus the Hermite polynomial that blends in the step's update.

    It passes through the means of all derivatives at both ends. For the integrated
    Wiener process, it is the mean given those ends.
    """

    t0: RealLike
    t1: RealLike
    segment: Segment
    record: StepRecord

    def _at(self, t: RealLike, left: bool) -> PyTree:
        segment, flattening = self.segment, self.segment.flattening
        start, order = segment.start, flattening.order
        fraction = segment.fraction(t - self.t0)
        change = mean_increment(self.record.model, start, segment.correction, fraction)
        rows = start[:order] + change
        if order == 2:
            rows = rows * safe_reciprocal(powers(segment.dt, order))[:, None]
        # A failed step has no answer. Diffrax marks unreached times the same way.
        reached = (segment.valid != 0) | (t <= self.t0)
        return flattening.unflatten(jnp.where(reached, rows, jnp.inf))
