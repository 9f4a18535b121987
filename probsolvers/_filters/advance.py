"""One step of an ODE filter."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._gaussian import Conditional
from .._linalg import rms
from .._tracing import select
from .._types import RealLike
from .constraint import Constraint
from .interpolation import Segment
from .local_error import LocalError, estimate_local_error
from .prediction import Prediction
from .record import StepRecord
from .state import FilterState, slope
from .step import StepModel, Update
from .stepper import Stepper
from .verdict import Verdict, reported_error


class Advance(eqx.Module):
    """Everything that a step yields."""

    y: PyTree
    error: PyTree
    state: FilterState
    result: diffrax.RESULTS
    segment: Segment
    record: StepRecord
    backward: Conditional


def advance(
    stepper: Stepper,
    t0: RealLike,
    t1: RealLike,
    y: Float[Array, "order d"],
    state: FilterState,
    query: Float[Array, "blocks k rank"],
    start: diffrax.RESULTS | None = None,
) -> Advance:
    """Step to `t1`. `backward` gives `query @ old` given `new`, both whitened.

    `start` says whether the algebraic variables in `y` were found.
    """
    prediction = stepper.predict(state, y, t1 - t0)
    constraint = stepper.constraint(t1, prediction.y, prediction.end, prediction.length)
    constraint, rounding = constraint.without_rounding(prediction.y, prediction.change)
    local = estimate_local_error(constraint, prediction.noise_factor, stepper.blocks)
    error = jax.lax.stop_gradient(prediction.in_units_of_y(local.error))
    model = _model(stepper, state, prediction, local, constraint)
    discretised = (prediction.transition, prediction.noise_factor)
    if stepper.holds_covariance:
        model, discretised = _only_the_mean(model), jax.lax.stop_gradient(discretised)
    update = model.update(query, discretised)
    if rounding is not None:
        correction = update.correction.at[0].add(rounding)
        update = dataclasses.replace(update, correction=correction)
    updated_y, updated = _updated(stepper, y, state, prediction, model, update, error)

    verdict = Verdict.of(
        stepper, prediction.length, error, (y, state), (updated_y, updated), start
    )
    failed, holds = verdict.failed, verdict.holds
    extrapolated = state.higher + prediction.change_in_last_unit()[len(y) :]
    held = state.hold(prediction.length, extrapolated)
    new_state = select(holds, held, updated)
    # Diffrax takes a NaN for an event, so a failed step returns its input.
    new_y = jnp.where(failed, y, jnp.where(holds, prediction.y, updated_y))

    error = reported_error(
        stepper,
        t1,
        prediction,
        model,
        error,
        update.correction,
        (state, updated),
        verdict,
    )

    # A step that holds is described in the old units: its own may underflow.
    resting = stepper.resting_segment(y, state)
    segment = dataclasses.replace(
        resting,
        start=jnp.where(holds, resting.start, prediction.start),
        correction=jnp.where(holds, 0, update.correction),
        dt=new_state.dt,
        valid=(~failed).astype(y.dtype),
    )
    model = select(holds, stepper.resting_model(state), model)
    return Advance(
        y=stepper.field.flattening.unflatten(new_y),
        error=stepper.field.flattening.unravel(error),
        state=new_state,
        result=verdict.result,
        segment=segment,
        record=stepper.record(model, ~holds, new_state),
        backward=select(holds, update.backward.with_map(query), update.backward),
    )


def _updated(
    stepper: Stepper,
    y: Float[Array, "order d"],
    state: FilterState,
    prediction: Prediction,
    model: StepModel,
    update: Update,
    error: Float[Array, "order d"],
) -> tuple[Float[Array, "order d"], FilterState]:
    dt, change = model.dt, prediction.change + update.correction
    # Increments are summed apart from `y`, which is then rounded only once.
    y = y + prediction.in_units_of_y(change)
    higher = (prediction.end + update.correction)[len(y) :]
    misfit = _rms_by_scale(stepper, update.whitened_defect)
    if stepper.holds_covariance:
        misfit = jax.lax.stop_gradient(misfit)
    return y, FilterState(
        higher=higher,
        dt=dt,
        factor=update.factor,
        noise=model.noise,
        unit=model.unit,
        total_misfit=jnp.hypot(state.total_misfit, misfit),
        num_updates=state.num_updates + 1,
        tally=state.tally,
        lag=jnp.zeros_like(dt),
        last_error=jnp.max(error),
        monitor=state.monitor.record(y[-1], slope(higher, dt, len(y)), error[-1], dt),
        algebraic=state.algebraic,
    )


def _model(
    stepper: Stepper,
    state: FilterState,
    prediction: Prediction,
    local: LocalError,
    constraint: Constraint,
) -> StepModel:
    dt, ratios, order = prediction.dt, prediction.ratios, constraint.order
    # Below rounding the defect is noise, and a scale that followed it is chaotic.
    magnitude = jnp.abs(prediction.start[order - 1]) + jnp.abs(prediction.start[order])
    rounding = jnp.finfo(dt.dtype).eps * magnitude
    local_scale = _rms_by_scale(stepper, local.whitened_defect, rounding)
    previous = state.noise * ratios[-1] * jnp.sqrt(dt / state.dt)
    previous = jnp.where(state.num_updates == 0, 1, previous)
    noise = stepper.calibration.step_scale(previous, local_scale / state.unit)
    factor = state.factor * stepper.blocks.spread(ratios)
    # Any unit will do that keeps squares in range, so it needs no gradient.
    peak = jnp.maximum(jnp.max(jnp.abs(factor), axis=(1, 2)), noise)
    peak = jnp.maximum(jax.lax.stop_gradient(peak), jnp.finfo(dt.dtype).tiny ** 0.9)
    return StepModel(
        prior=jax.tree.map(jnp.asarray, stepper.prior),
        dt=dt,
        factor=factor * (1 / peak)[:, None, None],
        # Noise that underflowed would leave the factor without full rank.
        noise=jnp.maximum(noise / peak, jnp.finfo(dt.dtype).tiny ** 0.25),
        unit=state.unit * peak,
        constraint=constraint,
        blocks=stepper.blocks,
    )


def _only_the_mean(model: StepModel) -> StepModel:
    """Gradients then see a linear method with fixed gains, for the variational ODE."""
    frozen = jax.lax.stop_gradient(model)
    constraint = dataclasses.replace(frozen.constraint, defect=model.constraint.defect)
    return dataclasses.replace(
        frozen, prior=model.prior, dt=model.dt, constraint=constraint
    )


def _rms_by_scale(
    stepper: Stepper,
    values: Float[Array, "blocks group columns"],
    floor: Array | None = None,
) -> Float[Array, " scales"]:
    shape = (stepper.blocks.count if stepper.calibration.per_dimension else 1, -1)
    return rms(values.reshape(shape), 0 if floor is None else floor.reshape(shape))
