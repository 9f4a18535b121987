"""One Diffrax step: the filter's step, whether it stands, and what to report of it."""

import dataclasses
import functools as ft
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._adapter.inside import MAX_GROWTH, error_inside
from .._adapter.results import RESULTS, fail_if
from .._gaussian import Conditional
from .._linalg import hypot
from .._tracing import select
from .._types import Flag, RealLike, Scalar
from .filter import Filter
from .interpolation import Segment, StepRecord
from .local_error import (
    after_iterating,
    at_time_rounding,
    with_correction,
    with_last_error,
)
from .short_step import extrapolated, is_short, needs_update
from .state import FilterState
from .step import Step

# What a component makes of a step. The worst of them decides.
_UNCHANGED, _CHANGED, _DIVERGES, _NONFINITE, _CANNOT_START = 0.0, 1.0, 2.0, 3.0, 4.0

# The share of the last step's noise that a forced step keeps.
_KEPT = 0.8


class Advance(eqx.Module):
    y: Float[Array, "order d"]
    error: Float[Array, "order d"]
    state: FilterState
    result: diffrax.RESULTS
    segment: Segment
    record: StepRecord
    backward: Conditional


def advance(
    filter: Filter,
    t0: RealLike,
    t1: RealLike,
    y: Float[Array, "order d"],
    state: FilterState,
    query: Float[Array, "blocks k rank"],
    start: diffrax.RESULTS | None,
    **options: Any,
) -> Advance:
    """With a mass matrix, `start` says whether the algebraic variables were found."""
    least_noise = 0
    if filter.is_adaptive and not filter.is_implicit and state.watch is not None:
        # The tangent takes these gains. If its own residual shortens the step, and the
        # solution's adds no noise, they would fit the kink to the long steps before it.
        least_noise = jnp.where(
            state.watch.is_forced, _KEPT * state.covariance.noise, 0
        )
    calibrate = ft.partial(filter.calibrate, state.num_updates == 0, least=least_noise)
    shifted, state, shift = state.shifted(y)
    step = filter.step(
        state.belief(shifted), t1, t1 - t0, calibrate=calibrate, query=query, **options
    )
    predicted, belief, model = step.predicted, step.belief, step.model
    error = jax.lax.stop_gradient(predicted.in_units_of_y(step.local.error))
    unsettled = _unsettled(filter, step) if filter.iterations > 1 else None
    guard = state.guard.record(
        belief.y[-1], belief.slope, error[-1], belief.dt, unsettled=unsettled
    )
    updated = state.updated(
        belief,
        total_misfit=hypot(state.total_misfit, filter.rms(step.whitened_residual)),
        num_updates=state.num_updates + 1,
        last_error=jnp.max(error),
        guard=guard,
    )

    worst = _worst(filter, *jax.lax.stop_gradient((step, error, state, updated)))
    if start is not None:
        worst = jnp.where(start == RESULTS.successful, worst, _CANNOT_START)
    failed = worst >= _DIVERGES
    skipped = failed | (is_short(state, predicted.length) & (worst == _UNCHANGED))
    failure = RESULTS.where(
        worst >= _NONFINITE, RESULTS.nonfinite, RESULTS.nonlinear_divergence
    )
    error = _reported_error(filter, t1, step, error, state, skipped)
    # Diffrax takes a NaN for an event, so a failed step returns its input.
    y1 = jnp.where(failed, y, jnp.where(skipped, predicted.y, belief.y))
    error = predicted.domain.raise_error(error, *jax.lax.stop_gradient((y, y1)))
    error = jnp.where(failed, jnp.inf, error)
    # No shorter step would start, so a controller must accept this one and its result.
    error = jnp.where(worst == _CANNOT_START, 0, error)

    segment, record = resting = filter.without_update(y, state)
    observation = model.observation
    if filter.equation.mass is not None:
        observation = dataclasses.replace(observation, rounding=None)
    model = dataclasses.replace(
        model, prior=record.model.prior, observation=observation
    )
    one, totals = jnp.ones_like(model.dt), (updated.total_misfit, updated.num_updates)
    stepped = (
        Segment(
            predicted.start, step.correction, model.dt, one, segment.flattening, shift
        ),
        StepRecord(model, one, record.calibration, *totals),
    )
    segment, record = select(skipped, resting, stepped)
    return Advance(
        y=y1,
        error=error,
        state=select(skipped, extrapolated(state, predicted), updated),
        result=fail_if(failed, failure, RESULTS.successful if start is None else start),
        segment=dataclasses.replace(segment, valid=(~failed).astype(y.dtype)),
        record=record,
        backward=select(skipped, step.backward.with_map(query), step.backward),
    )


def _unsettled(filter: Filter, step: Step) -> Bool[Array, " d"]:
    """Where the iterations changed the residual by more than its size."""
    first, last = step.first_residual, step.model.observation.residual
    return filter.blocks.unpack(jnp.abs(last - first) > jnp.abs(first))[0]


def _worst(
    filter: Filter,
    step: Step,
    error: Float[Array, "order d"],
    state: FilterState,
    updated: FilterState,
) -> Scalar:
    """One pass over the components answers every question."""
    y, higher = step.belief.y, step.belief.higher
    changed = needs_update(state, error, step.predicted.y0)
    codes = jnp.where(changed, _CHANGED, _UNCHANGED)
    # Without cross-covariances, a negligible component swings with the others' errors.
    # The controller, which knows `atol`, must judge that.
    if filter.check_divergence and not (filter.is_coupled and filter.is_adaptive):
        diverges = updated.guard.diverges(error[-1], filter.num_derivatives)
        codes = jnp.where(diverges[None], _DIVERGES, codes)
    finite = jnp.isfinite(y + sum(jnp.split(higher, len(higher))))
    codes = jnp.where(finite, codes, _NONFINITE)
    codes = jnp.where(state.can_start(step.predicted.y0), codes, _CANNOT_START)
    return jnp.max(codes.astype(y.dtype))


def _reported_error(
    filter: Filter,
    t1: RealLike,
    step: Step,
    error: Float[Array, "order d"],
    state: FilterState,
    skipped: Flag,
) -> Float[Array, "order d"]:
    step, state = jax.lax.stop_gradient((step, state))
    predicted, length = step.predicted, step.predicted.length
    # One number from the last step cannot speak for components with their own scales.
    if not filter.calibration.per_dimension:
        error = with_last_error(error, state.last_error, predicted.ratios)
    if filter.iterations > 1:
        error = after_iterating(error)
    if step.local.weight is not None:
        error = error * step.local.weight
    # Without a last error, as at the start, nothing has tested the step's length.
    untested = (length > MAX_GROWTH * state.dt) | (state.last_error == 0)
    residual_at = ft.partial(_residual_inside, filter, t1, step)
    error = error_inside(untested & ~skipped, residual_at, error)
    eps = float(jnp.finfo(filter.equation.field.time_dtype).eps)
    spacing = eps * jnp.abs(jnp.asarray(t1, error.dtype))
    error = at_time_rounding(error, step.belief.slope, length, spacing)
    if not filter.calibration.follows_residual:
        correction = predicted.in_units_of_y(step.correction)
        error = with_correction(error, jnp.where(skipped, 0, correction))
    return jax.lax.stop_gradient(error)


def _residual_inside(
    filter: Filter, t1: RealLike, step: Step, fraction: Scalar
) -> Float[Array, "order d"]:
    """That of the predicted mean, in the units of `y`."""
    predicted = step.predicted
    equation = predicted.domain.restrict(filter.equation)
    transition, _ = step.model.discretise(fraction)
    _, mean = filter.prior.extrapolate(
        transition, predicted.start, predicted.dt, fraction
    )
    t = t1 - ((1 - fraction) * predicted.length).astype(equation.field.time_dtype)
    y = predicted.domain.clip(predicted.in_units_of_y(mean))
    residual = equation.blocks.unpack(equation.residual(t, y, mean, predicted.dt))
    return predicted.in_units_of_y(jnp.broadcast_to(residual, y.shape))
