"""Moves a posterior from the time at which a solve met an event to the true event."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._adapter.flattening import Flattening
from ._adapter.slots import Slots
from ._error_bars import slope_at_end
from ._linalg import finite_part, safe_reciprocal
from ._posterior.base import (
    AbstractPosterior,
    SolveRequest,
    at_end,
    is_last,
    is_subsaveat,
)
from ._posterior.crossing import Crossing
from ._posterior.mapped import AbstractStatePosterior
from ._tracing import all_finite, select, traces
from ._types import Scalar


def at_events(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    posteriors: PyTree,
    args: Slots,
    numbers: Float[Array, " numbers"],
) -> PyTree:
    """For a solve with `args.at(numbers)`, in each posterior that holds its end."""

    def moved(sub: diffrax.SubSaveAt, posterior: Any) -> AbstractPosterior:
        holds_end = sub.t1 or sub.steps == 1
        if not holds_end or not isinstance(posterior, AbstractStatePosterior):
            return posterior
        slope: Any = slope_at_end(solver, request, posterior)
        keywords = dict(
            terms=request.terms,
            solver=solver,
            t0=request.direction * request.t0,
            t1=request.direction * request.t1,
            dt0=request.dt0,
            saveat=request.saveat,
            stepsize_controller=request.stepsize_controller,
            max_steps=request.options["max_steps"],
        )
        inputs = (solution, posterior, finite_part(slope), args, numbers, keywords)
        return posterior._at_event(crossing_of(request.event, *inputs))  # pyright: ignore[reportAttributeAccessIssue]

    if request.event is None:
        return posteriors
    return jax.tree.map(moved, request.saveat.subs, posteriors, is_leaf=is_subsaveat)


def crossing_of(
    event: Any,
    solution: diffrax.Solution,
    posterior: AbstractPosterior,
    slope: Float[Array, " size"],
    args: Slots,
    numbers: Float[Array, " numbers"],
    keywords: dict[str, Any],
) -> Crossing:
    """At the end of `posterior`. Diffrax passes the conditions those `keywords`."""
    ts, numerical = posterior.ts, getattr(posterior, "numerical", posterior)
    t, y = at_end(ts, (ts, numerical.mean))
    flattening, is_finite = Flattening.of(y), all_finite((t, y))
    is_met = is_finite & (solution.result == diffrax.RESULTS.event_occurred)
    t, y = select(is_finite, (t, y), jax.tree.map(jnp.ones_like, (t, y)))
    point = (t, flattening.ravel(y)[0], numbers)
    direction = jnp.where(solution.t0 < solution.t1, 1, -1).astype(t.dtype)

    def flat(fn: Callable[..., Any]) -> Callable[..., Scalar]:
        def condition(t: Scalar, y: Array, numbers: Array) -> Scalar:
            state = flattening.unravel(y[None])
            # Diffrax gives it a time that increases.
            return jnp.asarray(fn(direction * t, state, args.at(numbers), **keywords))

        return condition

    found = jax.tree.map(jnp.zeros_like, (point[1][0], point))
    conditions = jax.tree.leaves(event.cond_fn, is_leaf=callable)
    for fn, mask in zip(conditions, jax.tree.leaves(solution.event_mask), strict=True):
        with_slopes = jax.value_and_grad(flat(fn), (0, 1, 2))
        # A boolean has none.
        if traces(with_slopes, *point):
            value, slopes = with_slopes(*point)
            found = select(mask & is_met, (value.astype(slope.dtype), slopes), found)
    value, (by_time, by_state, by_args) = jax.tree.map(finite_part, found)
    speed = by_time.astype(slope.dtype) + jnp.sum(by_state * slope)
    rate, zero = -safe_reciprocal(speed), jnp.zeros_like(speed)
    return Crossing(
        rows=is_met & is_last(ts),
        slope=slope,
        by_state=rate * by_state,
        by_args=rate * by_args,
        offset=rate * value,
        is_located=speed != 0,
        error=zero,
        rest=zero,
        delays=zero[None][:0],
    )
