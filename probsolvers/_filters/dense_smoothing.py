"""The posterior from the dense output of a plain `diffeqsolve`."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._posterior.gaussian import GaussianPosterior
from .._scan import Schedule
from .._tracing import pack, select, take
from .carrying import carry_backward
from .interpolation import Segment
from .record import StepRecord
from .smoothing import Bracket, build_posterior, no_steps


def check_records(
    dense: diffrax.DenseInterpolation, ts: Float[Array, " times"]
) -> Float[Array, " times"]:
    """`ts`, with the errors for a dense output that a user's own solve made."""
    records = dense.infos["record"]
    used = jnp.arange(len(dense.ts) - 1) < jnp.asarray(dense.ts_size) - 1
    scale = take(records.calibration, 0)._scale_check()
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

    def bracket(t: Array, slot: Array) -> Array:
        step = select(stepped, take((segments, records), slot), (segment, record))
        t = jnp.where(stepped & jnp.isfinite(t), t, dense.ts[slot])
        bracket = Bracket.at(t, dense.ts[slot], *step, take(carried, slot))
        return pack(bracket, segment.dt.dtype)

    end = dense.ts[last_slot]
    last = Bracket.at(end, end, segment, record, take(through, last_slot))
    brackets = jax.vmap(bracket)(times, slots)
    posterior = build_posterior(
        ts, reached, brackets, last, stepped, segment.flattening, schedule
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
    model = dataclasses.replace(
        record.model, factor=jnp.zeros_like(record.model.factor)
    )
    return (
        dataclasses.replace(segment, start=start, flattening=flattening),
        dataclasses.replace(record, model=model, updated=zero, num_updates=zero),
    )
