"""Merges many steps' backward conditionals, from one target's step to the next."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._gaussian import Conditional
from .._scan import Schedule
from .._tracing import prepend, replace_where, select, take
from .._types import Flag
from .record import StepRecord
from .smoothing import lengthen, no_steps, step_backward


def carry_backward(
    records: StepRecord,
    has_target: Bool[Array, " steps"],
    carried: Conditional,
    schedule: Schedule,
) -> tuple[Conditional, Conditional, Conditional]:
    """The conditionals carried into each step and through each, and the next one.

    `carried` comes into the first step. After a step with a target, it starts afresh.
    """
    nothing = no_steps(take(records.model, 0))
    if schedule.is_sequential:
        through = _in_sequence(records, has_target, carried, nothing)
    else:
        through = _by_scan(records, has_target, carried, nothing, schedule)
    onward = jax.vmap(select, (0, None, 0))(has_target, nothing, through)
    return prepend(carried, take(onward, slice(-1))), through, take(onward, -1)


def _in_sequence(
    records: StepRecord,
    has_target: Bool[Array, " steps"],
    carried: Conditional,
    nothing: Conditional,
) -> Conditional:
    def visit(into: Conditional, inputs: tuple[StepRecord, Flag]) -> tuple:
        record, has_target = inputs
        through = replace_where(
            record.updated != 0,
            lambda: lengthen(into, step_backward(record, into.gain)),
            into,
        )
        return select(has_target, nothing, through), through

    return jax.lax.scan(visit, carried, (records, has_target))[1]


def _by_scan(
    records: StepRecord,
    has_target: Bool[Array, " steps"],
    carried: Conditional,
    nothing: Conditional,
    schedule: Schedule,
) -> Conditional:
    def one_step(record: StepRecord) -> Conditional:
        return lengthen(nothing, step_backward(record, nothing.gain))

    def join(earlier: tuple, later: tuple) -> tuple[Conditional, Flag]:
        (outer, outer_restarts), (inner, inner_restarts) = earlier, later
        both = outer.compose(inner)
        both = Conditional(both.gain, both.noise.compress(nothing.gain.shape[-1]))
        return select(inner_restarts, inner, both), outer_restarts | inner_restarts

    false = jnp.asarray(False)
    items = (schedule.map(one_step, records), jnp.append(false, has_target[:-1]))
    return schedule.prefixes(join, (carried, false), (nothing, false), items)[0]
