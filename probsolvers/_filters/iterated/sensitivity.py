"""The derivative of an adaptive window: that of `EK1`, one sub-step after another."""

import dataclasses

import jax
from jaxtyping import Array, Float, PyTree

from ..._linalg import powers, safe_reciprocal
from ..._tracing import moving_with, repeat, select, with_derivative_of
from ..._types import Scalar
from ..sensitivity import Equation, Series, collocate
from ..state import FilterState
from ..stepper import Stepper
from .advance import WindowAdvance
from .interpolation import Trace


def with_sensitivity(
    stepper: Stepper,
    t0: Scalar,
    t1: Scalar,
    y: Float[Array, "order d"],
    state: FilterState,
    window: WindowAdvance,
    jacobian_is_exact: bool,
) -> WindowAdvance:
    """`window` went from `y` and `state` at `t0`, and has no derivative yet."""
    trace, end = window.trace, window.state.filter
    equation = Equation.of(stepper, t0, y, jacobian_is_exact)
    starts = Series(trace.segments.start, trace.segments.dt)
    new_y, higher, times, starts, filtered = with_derivative_of(
        _all_steps,
        (equation, t0, t1, y, Series(state.higher, state.dt), trace),
        (window.y, Series(end.higher, end.dt), trace.times, starts, trace.starts),
    )
    records = dataclasses.replace(
        trace.records,
        model=dataclasses.replace(trace.records.model, dt=starts.dt),
        calibration=repeat(stepper.calibration, len(starts.dt)),
    )
    segments = dataclasses.replace(
        trace.segments, start=starts.coefficients, dt=starts.dt
    )
    end = dataclasses.replace(end, higher=higher.coefficients, dt=higher.dt)
    return dataclasses.replace(
        window,
        y=new_y,
        state=dataclasses.replace(window.state, filter=end),
        trace=Trace(times, segments, filtered, records, trace.failed),
    )


def _all_steps(
    equation: Equation,
    t0: Scalar,
    t1: Scalar,
    y: Float[Array, "order d"],
    higher: Series,
    trace: Trace,
) -> tuple[PyTree, Series, Float[Array, " k+1"], Series, Float[Array, "k n d"]]:
    shares = jax.lax.stop_gradient((trace.times - t0) * safe_reciprocal(t1 - t0))
    times = moving_with(t0 + shares * (t1 - t0), trace.times)

    def step(before: tuple[Array, Series], inputs: tuple) -> tuple[tuple, Series]:
        (y, higher), (t0, t1, segment, record) = before, inputs
        mean = segment.start[: len(y)] / powers(segment.dt, len(y))[:, None]
        y = moving_with(y, mean)
        y, higher, start = collocate(equation, t0, t1, y, higher, segment, record)
        return (y, higher), start

    steps = (times[:-1], times[1:], trace.segments, trace.records)
    after, starts = jax.lax.scan(step, (y, higher), steps)
    y, higher = select(trace.failed != 0, (y, higher), after)
    return equation.flattening.unflatten(y), higher, times, starts, starts.coefficients
