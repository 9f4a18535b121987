"""The posterior from the dense output of a plain `diffeqsolve`."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._gaussian import Conditional
from .._linalg import without_lapack
from .._posterior.gaussian import GaussianPosterior
from .._tracing import pack, parallel_scan, replace_where, select
from .._types import Flag
from .interpolation import Segment
from .record import StepRecord
from .smoothing import Bracket, build_posterior, lengthen, no_steps, step_backward


def smooth_dense_output(
    dense: diffrax.DenseInterpolation, ts: Float[Array, " times"], parallel: bool
) -> GaussianPosterior:
    """`ts` is monotonic in the direction of the solve, and does not precede it."""
    times = ts * jnp.asarray(dense.direction, ts.dtype)
    num_steps = jnp.asarray(dense.ts_size) - 1
    stepped, last_slot = num_steps > 0, jnp.maximum(num_steps - 1, 0)
    segments, records = dense.infos["segment"], dense.infos["record"]
    used = jnp.arange(len(dense.ts) - 1) < num_steps

    updates = jnp.where(used, records.num_updates, jnp.nan)
    times = eqx.error_if(
        times,
        updates[1:] - updates[:-1] > 1,
        "The dense output does not hold the steps that the filter took, as under "
        "`HalfSolver`. Use the filter itself: it has its own error estimate.",
    )
    reached = times <= dense.ts[num_steps]
    slots = jnp.clip(jnp.searchsorted(dense.ts, times) - 1, 0, last_slot)
    has_target = jnp.zeros(len(used), bool).at[slots].max(reached)

    segment, record = select(
        stepped, _take((segments, records), last_slot), _exact_start(dense)
    )
    carry = _carry_in_parallel if parallel else _carry
    restarts = jnp.concatenate([jnp.ones(1, bool), has_target[:-1]])
    carried, through_last = carry(records, used, restarts, record)

    def bracket(t: Array, slot: Array) -> Array:
        step = select(stepped, _take((segments, records), slot), (segment, record))
        t = jnp.where(stepped & jnp.isfinite(t), t, dense.ts[slot])
        bracket = Bracket.at(t, dense.ts[slot], *step, _take(carried, slot))
        return pack(bracket, segment.dt.dtype)

    end = dense.ts[last_slot]
    last = Bracket.at(end, end, segment, record, through_last)
    brackets = jax.vmap(bracket)(times, slots)
    posterior = build_posterior(
        ts, reached, brackets, last, stepped, segment.flattening
    )

    # Without a step, the dense output holds no derivatives.
    known = stepped | (jnp.arange(len(segment.start)) < segment.flattening.order)
    coefficients = jnp.where(known[None, :, None], posterior._coefficients, jnp.nan)
    return dataclasses.replace(posterior, _coefficients=coefficients)


def _carry(
    records: StepRecord,
    used: Bool[Array, " slots"],
    restarts: Bool[Array, " slots"],
    stand_in: StepRecord,
) -> tuple[Conditional, Conditional]:
    """The conditional carried into each step, and that carried through the last."""
    nothing = no_steps(stand_in.model)

    def visit(through: Conditional, inputs: tuple[StepRecord, Flag, Flag]) -> tuple:
        record, used, restarts = inputs
        into = select(restarts, nothing, through)

        def add_step() -> Conditional:
            safe = select(used, record, stand_in)
            return lengthen(into, step_backward(safe, into.gain))

        return replace_where(used, add_step, through), into

    through_last, carried = jax.lax.scan(visit, nothing, (records, used, restarts))
    return carried, through_last


def _carry_in_parallel(
    records: StepRecord,
    used: Bool[Array, " slots"],
    restarts: Bool[Array, " slots"],
    stand_in: StepRecord,
) -> tuple[Conditional, Conditional]:
    """`_carry`, as a scan of logarithmic span."""
    nothing = no_steps(stand_in.model)

    def one_step(record: StepRecord, used: Flag) -> Conditional:
        backward = step_backward(select(used, record, stand_in), nothing.gain)
        return select(used, lengthen(nothing, backward), nothing)

    def join(earlier: tuple, later: tuple) -> tuple[Conditional, Flag]:
        (outer, outer_restarts), (inner, inner_restarts) = earlier, later
        both = outer.compose(inner)
        both = Conditional(both.gain, both.noise.compress(nothing.gain.shape[-1]))
        return select(inner_restarts, inner, both), outer_restarts | inner_restarts

    with without_lapack():
        steps = jax.vmap(one_step)(records, used)
        through, _ = parallel_scan(join, (steps, restarts & used))
    before = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), through)
    into = jax.vmap(lambda restarts, x: select(restarts, nothing, x))(restarts, before)
    return into, _take(through, -1)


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


def _take(tree: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)
