"""One window of the iterated smoother."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._filter.interpolation import Segment, StepRecord
from ..._filter.local_error import with_correction
from ..._filter.prediction import predict
from ..._filter.short_step import extrapolated, is_short, needs_update
from ..._filter.state import FilterState
from ..._filter.step import StepModel
from ..._gaussian import ScaledFactor
from ..._grid import IterationCounts
from ..._linalg import matmul, rms, safe_sqrt
from ..._tracing import (
    repeat,
    replace_where,
    select,
    stop_gradient,
    take,
    without_gradient,
)
from ..._types import Flag
from .derivative import differentiable
from .fallback import redo_sequentially
from .interpolation import Trace
from .linear import LinearWindow, Nodes
from .search import Found, iterate
from .window import Window, recentre


class WindowState(eqx.Module):
    filter: FilterState
    counts: IterationCounts
    # How often the sub-steps have changed their length.
    num_changes: Int[Array, ""]


class WindowAdvance(eqx.Module):
    y: Float[Array, "order d"]
    error: Float[Array, "order d"]
    state: WindowState
    result: diffrax.RESULTS
    trace: Trace


def advance(
    whole: Window, shift: Any, before: WindowState, max_iterations: int, fallback: bool
) -> WindowAdvance:
    """The window starts `shift` from Diffrax's `y`, as in a `Segment`."""
    steps = whole.steps
    short, short_y, short_state, short_error = _extrapolate(whole)
    window = whole.first(jnp.where(short, 0, whole.layout.count))
    found, spent = without_gradient(lambda: _search(window, max_iterations, fallback))
    failed = ~diffrax.is_okay(found.result)

    # What follows a failure becomes padding, so no derivative meets its NaNs.
    window = window.first(found.count)
    model, nodes = differentiable(
        window, found, spent.num_fallbacks > 0, max_iterations
    )
    records = _records(window, model, nodes)
    errors = _local_errors(window, *stop_gradient((records, nodes)))
    y, state = _end(window, found, nodes, records, errors)

    error = jnp.maximum(jnp.max(errors, axis=0), found.domain_error)
    error = jnp.where(short, short_error, error)
    y, state = select(short, (short_y, short_state), (y, state))
    # Diffrax takes a NaN for an event, so a failed window returns its input.
    y, state = select(failed, (whole.y - shift, whole.state), (y, state))
    changed = jnp.abs(state.dt / whole.state.dt - 1) > 1e-3
    num_changes = before.num_changes + changed.astype(jnp.int32)
    times = jnp.where(short, steps.times[-1], window.steps.times[1:])
    times = jnp.append(steps.times[0], times)
    # If no shorter window would start, a controller must accept this one's result.
    can_start = jnp.all(whole.state.can_start(whole.y))
    return WindowAdvance(
        y=y,
        error=jnp.where(can_start, jnp.where(failed, jnp.inf, error), 0),
        state=WindowState(state, before.counts + spent, num_changes),
        result=found.result,
        trace=_trace(window, found.reference, nodes, records, times, failed, shift),
    )


def _search(
    window: Window, max_iterations: int, fallback: bool
) -> tuple[Found, IterationCounts]:
    found, num_iterations = iterate(window, max_iterations)
    redo = ~diffrax.is_okay(found.result) & fallback
    if fallback:
        found = replace_where(redo, lambda: redo_sequentially(window), found)
    return found, IterationCounts(num_iterations, redo.astype(jnp.int32))


def _extrapolate(
    window: Window,
) -> tuple[Flag, Float[Array, "order d"], FilterState, Float[Array, "order d"]]:
    """Whether the whole window is a short step, and if so its `y`, state and error."""
    filter, state, belief = window.filter, window.state, window.state.belief(window.y)
    t1 = window.steps.times[-1]
    whole = (t1 - window.steps.times[0]).astype(belief.dt.dtype)
    short = is_short(state, whole)
    # Over a longer window, the polynomial may overflow.
    at = predict(filter.prior, filter.blocks, belief, jnp.where(short, whole, 0))

    def local_error() -> Array:
        observation = filter.equation.linearise(t1, at.y, at.mean, at.length)
        local = filter.local_error(observation, at.noise_factor, filter.blocks)
        return at.in_units_of_y(local.error)

    error = without_gradient(local_error)
    short = (short & ~jnp.any(needs_update(state, error, window.y))) | (whole == 0)
    return short, at.y, extrapolated(state, at), error


def _records(window: Window, model: LinearWindow, nodes: Nodes) -> StepRecord:
    filter, state, layout = window.filter, window.state, model.layout
    blocks, active = filter.blocks, layout.active
    ratios = jax.vmap(blocks.spread)(layout.ratios(len(window.start)))
    factors = nodes.factors[:-1] * ratios * layout.shrinkage[:, None, None, None]

    misfits = (
        rms(nodes.whitened_residuals.reshape(len(active), -1))
        / state.covariance.unit[0]
    )
    misfits = jnp.append(state.total_misfit, jnp.where(active, misfits, 0))
    peak = jax.lax.stop_gradient(jnp.max(misfits)) + jnp.finfo(misfits.dtype).tiny
    totals = peak * safe_sqrt(jnp.cumsum(jnp.square(misfits / peak)))[1:]

    old = state.covariance
    noise = jnp.where(layout.count > 0, layout.noise, old.noise[0])[:, None]
    covariances = ScaledFactor(factors, noise, old.unit[None] * layout.units[1:, None])
    observations = recentre(model.observations, nodes.predicted)
    models = StepModel(filter.prior, layout.dts[1:], covariances, observations, blocks)
    return StepRecord(
        model=models,
        updated=active.astype(state.dt.dtype),
        calibration=repeat(filter.calibration, len(active)),
        total_misfit=totals[:, None],
        num_updates=state.num_updates + layout.nodes[1:].astype(state.dt.dtype),
    )


def _local_errors(
    window: Window, records: StepRecord, nodes: Nodes
) -> Float[Array, "k order d"]:
    def estimate(model: StepModel) -> Array:
        _, noise_factor = model.discretise()
        return window.filter.local_error(
            model.observation, noise_factor, model.blocks
        ).error

    errors = window.schedule.map(estimate, records.model)
    corrections = (nodes.filtered[1:] - nodes.predicted)[:, : len(window.y)]
    errors = with_correction(errors, corrections)
    errors = window.in_units_of_y(errors, records.model.dt)
    return jnp.where(records.updated[:, None, None] != 0, errors, 0)


def _end(
    window: Window,
    found: Found,
    nodes: Nodes,
    records: StepRecord,
    errors: Float[Array, "k order d"],
) -> tuple[Float[Array, "order d"], FilterState]:
    last, mean = take(records, -1), found.reference[-1] + nodes.filtered[-1]
    covariance = dataclasses.replace(last.model.covariance, factor=nodes.factors[-1])
    belief = window.belief(mean, covariance.normalised())
    return belief.y, window.state.updated(
        belief,
        total_misfit=last.total_misfit,
        num_updates=last.num_updates,
        last_error=jnp.max(errors),
        guard=found.guard,
    )


def _trace(
    window: Window,
    reference: Float[Array, "k+1 n d"],
    nodes: Nodes,
    records: StepRecord,
    times: Float[Array, " k+1"],
    failed: Flag,
    shift: Float[Array, "order d"],
) -> Trace:
    size, dts = reference.shape[1], records.model.dt
    ratios = window.layout.ratios(size)[..., None]
    # The last window ended at the filter's mean.
    means = reference + jnp.concatenate([nodes.filtered[:1], nodes.smoothed[1:]])
    starts = means[:-1] * ratios
    corrections = (means[1:] - starts) - matmul(window.growth[None], starts)
    flattening = repeat(window.filter.equation.field.flattening, len(dts))
    corrections = corrections * records.updated[:, None, None]
    shifts = jnp.pad(shift[None], [(0, len(dts) - 1), (0, 0), (0, 0)])
    return Trace(
        times=times,
        segments=Segment(
            starts, corrections, dts, jnp.ones_like(dts), flattening, shifts
        ),
        starts=(reference + nodes.filtered)[:-1] * ratios,
        records=records,
        failed=failed.astype(dts.dtype),
    )
