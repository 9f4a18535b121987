"""One window of the iterated smoother."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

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
from ..interpolation import Segment
from ..local_error import estimate_local_error
from ..record import StepRecord
from ..state import FilterState
from ..step import StepModel
from ..verdict import MAX_SHIFT
from .derivative import differentiable
from .fallback import redo_sequentially
from .interpolation import Trace
from .linear import LinearWindow, Nodes
from .search import Found, iterate
from .window import Window, recentre


class WindowState(eqx.Module):
    filter: FilterState
    counts: IterationCounts


class WindowAdvance(eqx.Module):
    """Everything that a window yields."""

    y: PyTree
    error: PyTree
    state: WindowState
    result: diffrax.RESULTS
    trace: Trace


def advance(
    whole: Window, counts: IterationCounts, max_iterations: int, fallback: bool
) -> WindowAdvance:
    state, steps = whole.state, whole.steps
    holds, held_y, held, held_error = _extrapolate(whole)
    window = whole.first(jnp.where(holds, 0, whole.layout.count))
    found, spent = without_gradient(lambda: _search(window, max_iterations, fallback))
    failed = ~diffrax.is_okay(found.result)

    # What follows a failure becomes padding, so no derivative meets its NaNs.
    window = window.first(found.count)
    model, nodes = differentiable(
        window, found, spent.num_fallbacks > 0, max_iterations
    )
    records = _records(window, model, nodes)
    errors = _local_errors(window, *stop_gradient((records, nodes)))
    y, updated = _end(window, found, nodes, records, errors)

    error = jnp.where(holds, held_error, jnp.max(errors, axis=0))
    y, state = select(holds, (held_y, held), (y, updated))
    # Diffrax takes a NaN for an event, so a failed window returns its input.
    y, state = select(failed, (whole.y, whole.state), (y, state))
    times = jnp.where(holds, steps.times[-1], window.steps.times[1:])
    times = jnp.append(steps.times[0], times)
    flattening = whole.stepper.field.flattening
    return WindowAdvance(
        y=flattening.unflatten(y),
        error=flattening.unravel(jnp.where(failed, jnp.inf, error)),
        state=WindowState(state, counts + spent),
        result=found.result,
        trace=_trace(window, found.reference, nodes, records, times, failed),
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
    """Whether the whole window is a sliver, and if so its `y`, state and error."""
    stepper, state = window.stepper, window.state
    t0, t1 = window.steps.times[0], window.steps.times[-1]
    prediction = stepper.predict(state, window.y, t1 - t0)
    length = prediction.length

    def local_error() -> Array:
        constraint = stepper.constraint(t1, prediction.y, prediction.end, length)
        local = estimate_local_error(
            constraint, prediction.noise_factor, stepper.blocks
        )
        return prediction.in_units_of_y(local.error)

    error = without_gradient(local_error)
    harmless = jnp.all(state.is_harmless(error, window.y))
    holds = (state.is_short(length) & harmless) | (length == 0)
    # Over a whole window, the polynomial may overflow.
    prediction = stepper.predict(state, window.y, jnp.where(holds, length, 0))
    higher = state.higher + prediction.change_in_last_unit()[len(window.y) :]
    return holds, prediction.y, state.hold(prediction.length, higher), error


def _records(window: Window, model: LinearWindow, nodes: Nodes) -> StepRecord:
    stepper, state, layout = window.stepper, window.state, model.layout
    blocks, active = stepper.blocks, layout.active
    ratios = jax.vmap(blocks.spread)(layout.ratios(len(window.start)))
    factors = nodes.factors[:-1] * ratios * layout.shrinkage[:, None, None, None]

    misfits = rms(nodes.whitened_defects.reshape(len(active), -1)) / state.unit[0]
    misfits = jnp.append(state.total_misfit, jnp.where(active, misfits, 0))
    peak = jax.lax.stop_gradient(jnp.max(misfits)) + jnp.finfo(misfits.dtype).tiny
    totals = peak * safe_sqrt(jnp.cumsum(jnp.square(misfits / peak)))[1:]

    models = StepModel(
        prior=stepper.prior,
        dt=layout.dts[1:],
        factor=factors,
        noise=jnp.where(layout.count > 0, layout.noise, state.noise[0])[:, None],
        unit=state.unit[None] * layout.units[1:, None],
        constraint=recentre(model.constraints, nodes.predicted),
        blocks=blocks,
    )
    return StepRecord(
        model=models,
        updated=active.astype(state.dt.dtype),
        calibration=repeat(stepper.calibration, len(active)),
        total_misfit=totals[:, None],
        num_updates=state.num_updates + layout.nodes[1:].astype(state.dt.dtype),
    )


def _local_errors(
    window: Window, records: StepRecord, nodes: Nodes
) -> Float[Array, "k order d"]:
    def estimate(model: StepModel) -> Array:
        return estimate_local_error(
            model.constraint, model.discretise()[1], model.blocks
        ).error

    errors = window.schedule.map(estimate, records.model)
    # Where the scale is too small, the update blames the defect on `y`.
    shifts = jnp.abs(nodes.filtered[1:] - nodes.predicted)[:, : len(window.y)]
    errors = jnp.maximum(errors, shifts / MAX_SHIFT)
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
    model, factor = last.model, nodes.factors[-1]
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(factor)), model.noise[0]))
    changed = jnp.abs(model.dt / window.state.dt - 1) > 1e-3
    state = dataclasses.replace(
        window.state,
        higher=mean[len(window.y) :],
        dt=model.dt,
        factor=factor / peak,
        noise=model.noise / peak,
        unit=model.unit * peak,
        total_misfit=last.total_misfit,
        num_updates=last.num_updates,
        tally=window.state.tally_after(changed),
        lag=jnp.zeros_like(model.dt),
        last_error=jnp.max(errors),
        monitor=found.monitor,
    )
    return window.in_units_of_y(mean[None], model.dt[None])[0], state


def _trace(
    window: Window,
    reference: Float[Array, "k+1 n d"],
    nodes: Nodes,
    records: StepRecord,
    times: Float[Array, " k+1"],
    failed: Flag,
) -> Trace:
    size, dts = reference.shape[1], records.model.dt
    ratios = window.layout.ratios(size)[..., None]
    # The last window ended at the filter's mean.
    means = reference + jnp.concatenate([nodes.filtered[:1], nodes.smoothed[1:]])
    starts = means[:-1] * ratios
    corrections = (means[1:] - starts) - matmul(window.growth[None], starts)
    flattening = repeat(window.stepper.field.flattening, len(dts))
    corrections = corrections * records.updated[:, None, None]
    return Trace(
        times=times,
        segments=Segment(starts, corrections, dts, jnp.ones_like(dts), flattening),
        starts=(reference + nodes.filtered)[:-1] * ratios,
        records=records,
        failed=failed.astype(dts.dtype),
    )
