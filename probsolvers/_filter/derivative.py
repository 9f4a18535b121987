"""The derivative of an adaptive step.

A controller keeps the filter's higher derivatives smooth for the solution, and not for
its tangent, which can then grow without bound. So no gradient enters the covariance,
and the mean gets the derivative of a linear method for the variational equation. An
explicit filter is that method, with its gains held. An implicit one takes a Radau step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._deferred import with_derivative_of
from .._linalg import finite_part
from .._tracing import (
    closed,
    differentiate_if,
    moving_with,
    stop_gradient,
    without_gradient,
)
from .._types import Flag, RealLike, Scalar
from .advance import Advance
from .filter import Filter
from .state import FilterState
from .variational import VariationalEquation, collocate


def with_gains_held(
    filter: Filter, length: RealLike, state: FilterState, step: Callable[..., Advance]
) -> Advance:
    """`step(filter, **options)` goes on from `state`."""

    def means(out: Advance) -> tuple[Array, ...]:
        series = (out.state.higher, out.segment.start, out.segment.correction)
        residual = out.record.model.observation.residual
        return out.y, *series, residual, out.backward.noise.mean

    held = dataclasses.replace(filter, prior=_moving_prior(filter))
    compute = closed(lambda: step(held, hold=jax.lax.stop_gradient))
    out, _ = differentiate_if(_unless_failed, compute, None)
    # JAX then knows the other tangents to be zero, and compiles nothing for them.
    rest = _with_parameters(filter, length, state, stop_gradient(out))
    return eqx.tree_at(means, rest, means(out))


def with_radau_derivative(
    filter: Filter,
    t0: RealLike,
    t1: RealLike,
    y: Float[Array, "order d"],
    state: FilterState,
    step: Callable[[Filter], Advance],
) -> Advance:
    """`step(filter)` goes on from `y` and `state`."""

    def means(out: Advance) -> tuple[Array, ...]:
        return out.y, out.state.higher, out.segment.start

    t0, t1 = (jnp.asarray(t, filter.equation.field.time_dtype) for t in (t0, t1))
    plain = without_gradient(lambda: step(filter))
    out = _with_parameters(filter, t1 - t0, state, plain)
    equation = VariationalEquation.of(filter, t0, y)
    inputs = (equation, t0, t1, y, state.higher, out.segment, plain.record)
    return eqx.tree_at(means, out, with_derivative_of(collocate, inputs, means(out)))


def moving_unit(
    dt: Float[Array, "*k"], updated: Flag, length: RealLike, before: Scalar
) -> Float[Array, "*k"]:
    """`dt` moves with the step's `length` if it was `updated`, or with `before`."""
    length = jnp.asarray(length, dt.dtype)
    share = jax.lax.stop_gradient(finite_part(dt / length))
    return moving_with(jnp.where(updated, share * length, before), dt)


def _unless_failed(step: Callable[[], Advance], _: None) -> tuple[Advance, Flag]:
    """A trial step may overflow. It is rejected, but would pass on 0 * NaN."""
    out = step()
    return out, out.segment.valid != 0


def _moving_prior(filter: Filter) -> Any:
    """The mean follows a prior's linear part, and so must its derivative."""
    prior = jax.tree.map(jnp.asarray, filter.prior)
    return stop_gradient(prior) if prior.linear_part() is None else prior


def _with_parameters(
    filter: Filter, length: RealLike, state: FilterState, out: Advance
) -> Advance:
    """With the derivatives of the unit of time, the prior and the calibration."""
    dt = moving_unit(out.state.dt, out.record.updated != 0, length, state.dt)
    model = dataclasses.replace(out.record.model, dt=dt, prior=_moving_prior(filter))
    calibration = jax.tree.map(jnp.asarray, filter.calibration)
    record = dataclasses.replace(out.record, model=model, calibration=calibration)
    return eqx.tree_at(
        lambda x: (x.state.dt, x.segment.dt, x.record), out, (dt, dt, record)
    )
