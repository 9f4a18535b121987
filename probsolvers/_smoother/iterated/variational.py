"""The derivative of an adaptive window: that of `EK1`, one sub-step after another."""

import dataclasses

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..._deferred import with_derivative_of
from ..._filter.derivative import moving_unit
from ..._filter.filter import Filter
from ..._filter.state import FilterState
from ..._filter.variational import VariationalEquation, collocate
from ..._linalg import powers, safe_reciprocal
from ..._tracing import moving_with, repeat, select
from ..._types import Scalar
from .advance import WindowAdvance
from .interpolation import Trace


def with_radau_derivative(
    filter: Filter,
    t0: Scalar,
    t1: Scalar,
    y: Float[Array, "order d"],
    state: FilterState,
    out: WindowAdvance,
) -> WindowAdvance:
    """`out` went on from `y` and `state`, and has no derivative yet."""

    def parameters(x: WindowAdvance) -> tuple:
        units = (x.state.filter.dt, x.trace.segments.dt, x.trace.records.model.dt)
        return x.trace.times, *units, x.trace.records.calibration

    def means(x: WindowAdvance) -> tuple[Array, ...]:
        return x.y, x.state.filter.higher, x.trace.segments.start, x.trace.starts

    trace, end, length = out.trace, out.state.filter, t1 - t0
    shares = jax.lax.stop_gradient((trace.times - t0) * safe_reciprocal(length))
    times = moving_with(t0 + shares * length, trace.times)
    dt = moving_unit(end.dt, end.num_updates > state.num_updates, length, state.dt)
    dts = moving_unit(
        trace.segments.dt, trace.records.updated[0] != 0, length, state.dt
    )
    calibration = repeat(filter.calibration, len(dts))
    out = eqx.tree_at(parameters, out, (times, dt, dts, dts, calibration))
    trace = dataclasses.replace(out.trace, records=trace.records)
    inputs = (VariationalEquation.of(filter, t0, y), y, state.higher, trace)
    return eqx.tree_at(means, out, with_derivative_of(_all_steps, inputs, means(out)))


def _all_steps(
    equation: VariationalEquation,
    y: Float[Array, "order d"],
    higher: Float[Array, "n-order d"],
    trace: Trace,
) -> tuple[Array, ...]:
    def step(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
        (y, higher), (t0, t1, segment, record) = before, inputs
        units = powers(jax.lax.stop_gradient(segment.dt), len(y))[:, None]
        y = moving_with(y, segment.start[: len(y)] / units)
        y, higher, start = collocate(equation, t0, t1, y, higher, segment, record)
        return (y, higher), start

    steps = (trace.times[:-1], trace.times[1:], trace.segments, trace.records)
    after, starts = jax.lax.scan(step, (y, higher), steps)
    return *select(trace.failed != 0, (y, higher), after), starts, starts
