"""Smoothing over stored steps: a dense output, or a window of `ParaIEKS`."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._filter.interpolation import Segment, StepRecord
from .._gaussian import Conditional
from .._linalg import finite_part
from .._posterior.gaussian import GaussianPosterior
from .._scan import Schedule
from .._tracing import moving_with, prepend, replace_where, select, take
from .._types import Flag
from .backward import Packed, Target, build_posterior, lengthen, no_steps, step_backward


def carry_backward(
    records: StepRecord,
    has_target: Bool[Array, " steps"],
    carried: Conditional,
    schedule: Schedule,
) -> tuple[Conditional, Conditional, Conditional]:
    """The conditionals carried into each step and through each, and the next one.

    `carried` comes into the first step. After a step with a target, it starts afresh.
    """
    nothing, false = no_steps(take(records.model, 0)), jnp.asarray(False)

    def extend(into: Conditional, record: StepRecord) -> Conditional:
        return lengthen(into, step_backward(record, into.gain))

    def visit(into: Conditional, inputs: tuple[StepRecord, Flag]) -> tuple:
        record, has_target = inputs
        through = replace_where(record.updated != 0, lambda: extend(into, record), into)
        return select(has_target, nothing, through), through

    def join(earlier: tuple, later: tuple) -> tuple[Conditional, Flag]:
        (outer, outer_restarts), (inner, inner_restarts) = earlier, later
        both = outer.compose(inner)
        both = Conditional(both.gain, both.noise.compress(nothing.gain.shape[-1]))
        return select(inner_restarts, inner, both), outer_restarts | inner_restarts

    if schedule.is_sequential:
        _, through = jax.lax.scan(visit, carried, (records, has_target))
    else:
        steps = schedule.map(lambda record: extend(nothing, record), records)
        items = (steps, jnp.append(false, has_target[:-1]))
        through, _ = schedule.prefixes(join, (carried, false), (nothing, false), items)
    onward = jax.vmap(select, (0, None, 0))(has_target, nothing, through)
    return prepend(carried, take(onward, slice(-1))), through, take(onward, -1)


def check_records(
    dense: diffrax.DenseInterpolation, ts: Float[Array, " times"]
) -> Float[Array, " times"]:
    """`ts`, with the errors for a dense output that a user's own solve made."""
    records = dense.infos["record"]
    used = jnp.arange(len(dense.ts) - 1) < jnp.asarray(dense.ts_size) - 1
    scale = take(records.calibration, 0).check_scale()
    if scale is not None:
        ts = eqx.error_if(ts, used[0] & scale.is_bad, scale.message)
    updates = jnp.where(used, records.num_updates, jnp.nan)
    return eqx.error_if(
        ts,
        updates[1:] - updates[:-1] > 1,
        "The dense output does not hold the steps that the filter took, as under "
        "`HalfSolver`. Use the filter itself: it has its own error estimate.",
    )


def smooth_dense_output(
    dense: diffrax.DenseInterpolation, ts: Float[Array, " times"], schedule: Schedule
) -> GaussianPosterior:
    """`ts` is monotonic in the direction of the solve, and does not precede it."""
    times = ts * jnp.asarray(dense.direction, ts.dtype)
    if (span := dense.infos.get("span")) is not None:
        starts = finite_part(jnp.append(span.ends[:, 0], jnp.inf))
        held = moving_with(starts, jax.lax.stop_gradient(dense.ts))
        dense = dataclasses.replace(dense, ts=held)
    num_steps = jnp.asarray(dense.ts_size) - 1
    stepped, last_slot = num_steps > 0, jnp.maximum(num_steps - 1, 0)
    segments, records = dense.infos["segment"], dense.infos["record"]
    used = jnp.arange(len(dense.ts) - 1) < num_steps

    reached = times <= dense.ts[num_steps]
    slots = jnp.clip(jnp.searchsorted(dense.ts, times) - 1, 0, last_slot)
    has_target = jnp.zeros(len(used), bool).at[slots].max(reached)

    segment, record = select(
        stepped, take((segments, records), last_slot), _exact_start(dense)
    )
    padding = dataclasses.replace(record, updated=jnp.zeros_like(record.updated))
    records = jax.vmap(select, (0, 0, None))(used, records, padding)
    nothing = no_steps(record.model)
    carried, through, _ = carry_backward(records, has_target, nothing, schedule)

    def target(t: Array, slot: Array) -> Packed:
        step = select(stepped, take((segments, records), slot), (segment, record))
        t = jnp.where(stepped & jnp.isfinite(t), t, dense.ts[slot])
        return Target.at(t, dense.ts[slot], *step, take(carried, slot)).pack()

    end = dense.ts[last_slot]
    last = Target.at(end, end, segment, record, take(through, last_slot))
    targets = jax.vmap(target)(times, slots)
    posterior = build_posterior(
        ts, reached, targets, last, stepped, segment.flattening, schedule
    )

    # Without a step, the dense output holds no derivatives.
    known = stepped | (jnp.arange(len(segment.start)) < segment.flattening.order)
    coefficients = jnp.where(known[None, :, None], posterior._coefficients, jnp.nan)
    return dataclasses.replace(posterior, _coefficients=coefficients)


def _exact_start(dense: diffrax.DenseInterpolation) -> tuple[Segment, StepRecord]:
    """A step that holds `y0` exactly, in place of the padding."""
    steps = (dense.infos["segment"], dense.infos["record"])
    segment, record = jax.tree.map(lambda x: jnp.ones_like(x[0]), steps)
    zero = jnp.zeros_like(segment.dt)
    direction = jnp.asarray(dense.direction, zero.dtype)
    flattening = dataclasses.replace(segment.flattening, direction=direction)
    y0 = flattening.flatten(dense.y0_if_trivial)
    start = jnp.pad(y0, [(0, len(segment.start) - len(y0)), (0, 0)])
    shift = jax.tree.map(jnp.zeros_like, segment.shift)
    model = eqx.tree_at(
        lambda x: x.covariance.factor, record.model, replace_fn=jnp.zeros_like
    )
    return (
        dataclasses.replace(segment, start=start, flattening=flattening, shift=shift),
        dataclasses.replace(record, model=model, updated=zero, num_updates=zero),
    )
