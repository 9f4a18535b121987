"""What a filter keeps of a step, and its mean inside the step."""

import functools as ft
import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import Flattening
from .._adapter.interpolation import AbstractStepInterpolation
from .._linalg import matmul, powers, safe_reciprocal
from .._priors import log_noise_unit, shift_polynomial
from .._types import BoolLike, RealLike, Scalar
from .calibration import AbstractCalibration
from .step import StepModel

T = TypeVar("T")


class Segment(eqx.Module):
    """The filter's mean over one step, in Taylor coefficients for a time unit `dt`."""

    start: Float[Array, "n d"]
    # The coefficients at the end, less the prior's prediction.
    correction: Float[Array, "n d"]
    dt: Scalar
    # Zero if the step failed. Flags are floats, since Diffrax pads with infinities.
    valid: Scalar
    flattening: Flattening
    # How far `start` lies from the step's initial value, past a stiff transient.
    shift: Float[Array, "order d"] | None = None

    def start_for(self, is_initial: BoolLike) -> Float[Array, "n d"]:
        """`start`, or at the step's very beginning that of the initial value."""
        if self.shift is None:
            return self.start
        shift = self.shift * powers(self.dt, len(self.shift))[:, None]
        shift = jnp.pad(shift, [(0, len(self.start) - len(shift)), (0, 0)])
        return self.start - jnp.where(is_initial, shift, 0)

    def fraction(self, elapsed: RealLike) -> Scalar:
        """The time into the step, in units of `dt`."""
        return jnp.asarray(elapsed, self.dt.dtype) * safe_reciprocal(self.dt)

    def increment(self, model: StepModel, fraction: Scalar) -> Float[Array, "order d"]:
        """How far the coefficients below the order of the ODE are from `start`."""
        order = self.flattening.order
        blended = _hermite(self.correction, fraction, order)
        if model.prior.is_polynomial:
            return _taylor_increment(self.start, fraction, order) + blended
        # The higher coefficients give the derivatives in time, also at the step's ends.
        held = jax.lax.stop_gradient(fraction)
        transition, _ = model.discretise(held)
        change, end = model.prior.extrapolate(transition, self.start, model.dt, held)
        return change[:order] + _taylor_increment(end, fraction - held, order) + blended


class StepRecord(eqx.Module):
    """What smoothing needs to know of a step, besides its mean."""

    model: StepModel
    # Zero for a short or a failed step, which leave the whitened state as it was.
    updated: Scalar
    # The calibration so far, this step included.
    calibration: AbstractCalibration
    total_misfit: Float[Array, " scales"]
    num_updates: Scalar

    def log_scale(self) -> Float[Array, " scales"]:
        """The logarithm of this step's output scale, before any rescaling."""
        model, covariance = self.model, self.model.covariance
        per_block = jnp.log(covariance.noise) + jnp.log(covariance.unit)
        log_noise = per_block[: len(self.total_misfit)]
        return log_noise - log_noise_unit(model.num_derivatives, model.dt)

    def log_rescaling(self) -> Float[Array, " scales"]:
        """The logarithm of the factor on every std, if the solve ends here."""
        misfit = self.total_misfit / jnp.sqrt(jnp.maximum(self.num_updates, 1))
        misfit = jnp.where(self.num_updates > 0, misfit, 1)
        return self.calibration.log_rescaling(self.log_scale(), misfit)


class FilterInterpolation(AbstractStepInterpolation):
    """The prior's mean, plus the Hermite polynomial that blends in the step's update.

    It passes through the means of all derivatives at both ends. For the integrated
    Wiener process, it is the mean given those ends.
    """

    t0: RealLike
    t1: RealLike
    segment: Segment
    record: StepRecord

    def step_at(self, t: RealLike, each: T) -> tuple[RealLike, Segment, StepRecord, T]:
        """The start of the step that holds `t`, that step, and its part of `each`."""
        return self.t0, self.segment, self.record, each

    def _at(self, t: RealLike, left: bool) -> PyTree:
        segment, order = self.segment, self.segment.flattening.order
        change = segment.increment(self.record.model, segment.fraction(t - self.t0))
        rows = segment.start_for(t <= self.t0)[:order] + change
        if order == 2:
            rows = rows * safe_reciprocal(powers(segment.dt, order))[:, None]
        # A failed step has no answer. Diffrax marks unreached times the same way.
        reached = (segment.valid != 0) | (t <= self.t0)
        return segment.flattening.unflatten(jnp.where(reached, rows, jnp.inf))


def _taylor_increment(
    start: Float[Array, "n d"], x: Scalar, order: int
) -> Float[Array, "order d"]:
    if order == 1:
        return matmul(powers(x, len(start))[None, 1:], start[1:])
    shift = shift_polynomial(x, len(start)) - jnp.eye(len(start), dtype=x.dtype)
    return matmul(shift[:order], start)


def _hermite(
    end: Float[Array, "n d"], x: Scalar, order: int
) -> Float[Array, "order d"]:
    """The polynomial whose Taylor coefficients are zero at 0, and `end` at 1."""
    size = len(end)

    def weights(x: Scalar) -> Float[Array, " n"]:
        table = jnp.asarray(_hermite_table(size), end.dtype)
        return jnp.sum(table * powers(1 - x, size)[None], axis=1) * x**size

    if order == 1:
        return matmul(weights(x)[None], end)
    return matmul(jnp.stack(jax.jvp(weights, (x,), (jnp.ones_like(x),))), end)


@ft.cache
def _hermite_table(size: int) -> np.ndarray:
    """Row k, applied to the powers of 1 - x and multiplied by x**size, is the basis
    polynomial for the k-th coefficient at x = 1. Its terms share a sign."""
    table = np.zeros((size, size))
    for k in range(size):
        for j in range(k, size):
            table[k, j] = (-1) ** k * math.comb(size - 1 + j - k, size - 1)
    return table
