"""Whether a step stands, and the error that its controller is told."""

import dataclasses
import functools as ft

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.inside import MAX_GROWTH, error_inside
from .._adapter.results import RESULTS, fail_if
from .._linalg import safe_reciprocal
from .._types import Flag, RealLike, Scalar
from .prediction import Prediction
from .state import FilterState, slope
from .step import StepModel
from .stepper import Stepper

# How many tolerances one update may move `y`. Shorter steps do not always move it less.
MAX_SHIFT = 3000
# How far the last step's error may raise this step's.
_MAX_CARRY_OVER = 8

# What a component makes of a step. The worst of them decides.
_HARMLESS, _NEEDS_UPDATE, _DIVERGES, _NONFINITE = 0.0, 1.0, 2.0, 3.0


@dataclasses.dataclass(frozen=True)
class Verdict:
    worst: Scalar
    is_short: Flag
    # With a mass matrix, the `result_of_start`.
    start: diffrax.RESULTS | None

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        length: Scalar,
        error: Float[Array, "order d"],
        before: tuple[Float[Array, "order d"], FilterState],
        after: tuple[Float[Array, "order d"], FilterState],
        start: diffrax.RESULTS | None,
    ) -> "Verdict":
        """One pass over the components answers every question."""
        (y, state), (new_y, updated) = jax.lax.stop_gradient((before, after))
        codes = jnp.where(state.is_harmless(error, y), _HARMLESS, _NEEDS_UPDATE)
        if stepper.check_divergence:
            diverges = updated.monitor.diverges(error[-1], stepper.num_derivatives)
            codes = jnp.where(diverges[None], _DIVERGES, codes)
        finite = jnp.isfinite(new_y + sum(jnp.split(updated.higher, len(state.higher))))
        codes = jnp.where(finite, codes, _NONFINITE).astype(y.dtype)
        worst = jnp.max(codes)
        if start is not None:
            worst = jnp.where(start == RESULTS.successful, worst, _NONFINITE)
        return cls(worst, state.is_short(length), start)

    @property
    def failed(self) -> Flag:
        return self.worst >= _DIVERGES

    @property
    def holds(self) -> Flag:
        """Whether the step goes without an update: it failed, or is a sliver."""
        return self.failed | (self.is_short & (self.worst == _HARMLESS))

    @property
    def result(self) -> diffrax.RESULTS:
        failure = RESULTS.where(
            self.worst == _NONFINITE, RESULTS.nonfinite, RESULTS.nonlinear_divergence
        )
        before = RESULTS.successful if self.start is None else self.start
        return fail_if(self.failed, failure, before)


def reported_error(
    stepper: Stepper,
    t1: RealLike,
    prediction: Prediction,
    model: StepModel,
    error: Float[Array, "order d"],
    correction: Float[Array, "n d"],
    states: tuple[FilterState, FilterState],
    verdict: Verdict,
) -> Float[Array, "order d"]:
    """From the local `error`, and the states before and after the update."""
    state, updated = states
    # One number from the last step cannot speak for components with their own scales.
    if not stepper.calibration.per_dimension:
        error = error * _carry_over(prediction, state.last_error, updated.last_error)
    # Without a last error, as at the start, nothing has tested the step's length.
    untested = (prediction.length > MAX_GROWTH * state.dt) | (state.last_error == 0)
    miss_at = ft.partial(_miss_inside, stepper, t1, prediction, model)
    error = error_inside(untested & ~verdict.holds, miss_at, error)
    error = _within_reach(stepper, error, t1, prediction.length, updated)
    if not stepper.calibration._follows_defect:
        # Where the scale is too small, the update blames the defect on `y`, and
        # moves it by far more than the local error.
        shift = jnp.abs(prediction.in_units_of_y(correction)) / MAX_SHIFT
        error = jnp.maximum(error, jnp.where(verdict.holds, 0, shift))
    error = jnp.where(verdict.failed, jnp.inf, error)
    if verdict.start is not None:
        error = jnp.where(verdict.start == RESULTS.successful, error, 0)
    return jax.lax.stop_gradient(error)


def _miss_inside(
    stepper: Stepper,
    t1: RealLike,
    prediction: Prediction,
    model: StepModel,
    fraction: Scalar,
) -> Float[Array, "order d"]:
    """The defect of the predicted mean, in the units of `y`."""
    _, mean = model.extrapolate(
        model.discretise(fraction)[0], prediction.start, fraction
    )
    if stepper.mass is None:
        stepper = dataclasses.replace(stepper, jacobian=None)
    t = t1 - ((1 - fraction) * prediction.length).astype(stepper.field.time_dtype)
    y = prediction.in_units_of_y(mean)
    defect = stepper.blocks.unpack(stepper.constraint(t, y, mean, prediction.dt).defect)
    return prediction.in_units_of_y(jnp.broadcast_to(defect, y.shape))


def _carry_over(prediction: Prediction, last: Scalar, this: Scalar) -> Scalar:
    """The factor that raises this step's error to what the last step's foretold.

    Defects come large and small by turns. A controller that lengthened the step after
    each small one would have to reject the next.
    """
    ratios = jax.lax.stop_gradient(prediction.ratios)
    foretold = last * ratios[-1] * ratios[1]
    factor = foretold * safe_reciprocal(this)
    return jnp.where(factor > 1, jnp.minimum(factor, _MAX_CARRY_OVER), 1)


def _within_reach(
    stepper: Stepper,
    error: Float[Array, "order d"],
    t1: RealLike,
    length: Scalar,
    state: FilterState,
) -> Float[Array, "order d"]:
    """The error to report for a step that may be too short to shorten.

    After an unannounced jump, a step of a few floats is asked for no more than the
    rounding of the time allows.
    """
    eps = float(jnp.finfo(stepper.field.time_dtype).eps)
    tick = eps * jnp.abs(jnp.asarray(t1, error.dtype))
    blur = tick * jnp.abs(slope(state.higher, state.dt, len(error)))
    excused = jnp.clip(jax.lax.stop_gradient(blur)[None], error * 1e-3, error)
    return jnp.where(length <= 8 * tick, excused, error)
