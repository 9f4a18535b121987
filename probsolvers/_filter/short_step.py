"""The short-step rule: a step far shorter than the last one gets no update.

Its residual is mostly left over from the last linearisation, or rounding, and a
noise-free update would divide that by powers of the step. So the filter only
extrapolates its mean, and keeps its covariance and its unit of time.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._grid import SubSteps
from .._linalg import powers, safe_reciprocal, smallest_scale
from .._types import Flag, Scalar
from .prediction import Prediction
from .state import FilterState

# Short, as a share of the last step.
_SHORT = 0.01
# A local error above this share of the last one shows that the field has changed.
_CHANGED = 0.1


def is_short(state: FilterState, length: Scalar) -> Flag:
    return state.time_since_update + length <= _SHORT * state.dt


def needs_update(
    state: FilterState, error: Float[Array, "order d"], y: Float[Array, "order d"]
) -> Bool[Array, "order d"]:
    """Where the field has changed, however short the step."""
    rounding = jnp.finfo(y.dtype).eps * jnp.abs(y)
    return ~(error <= _CHANGED * state.last_error + rounding)


def extrapolated(state: FilterState, predicted: Prediction) -> FilterState:
    """The state after a step without an update."""
    # Where the ratio underflows, the step is too short to change anything.
    ratios = predicted.ratios
    rates = safe_reciprocal(jnp.where(ratios < smallest_scale(ratios.dtype), 0, ratios))
    change = (predicted.change * rates[:, None])[len(predicted.y0) :]
    elapsed = state.time_since_update + predicted.length
    return dataclasses.replace(
        state, higher=state.higher + change, time_since_update=elapsed
    )


def first_unit(
    higher: Float[Array, "n-order d"], dt: Scalar, order: int
) -> tuple[Float[Array, "n-order d"], Scalar]:
    """A start's Taylor coefficients, in a unit against which to judge its step `dt`.

    With no step before it, that one is short if it cannot resolve the curvature.
    """
    if len(higher) == 1:
        return higher, dt
    first, second = jnp.max(jnp.abs(jax.lax.stop_gradient(higher[:2])), axis=1)
    short = (second > 0) & (second < jnp.finfo(dt.dtype).eps ** 0.5 * first)
    stretch = jnp.where(short, 1.5 / _SHORT, 1).astype(dt.dtype)
    return higher * powers(stretch, order + len(higher))[order:, None], dt * stretch


def without_short_steps(steps: SubSteps, last: Scalar | float = 0) -> SubSteps:
    """Drop the node at the end of each, but for the final one. `last` came before."""
    times, count = steps.times, len(steps.lengths)
    elapsed = times[1:] - times[0]
    covered = jnp.asarray(_SHORT * last, times.dtype)
    reach = jnp.append(covered, elapsed + _SHORT * jnp.diff(times))
    kept = elapsed > jax.lax.cummax(jax.lax.stop_gradient(reach))[:-1]
    (nodes,) = jnp.nonzero(kept, size=count)
    nodes = jnp.where(jnp.arange(1, count + 1) < jnp.sum(kept), nodes + 1, count)
    times = jnp.concatenate([times[:1], times[nodes]])
    return SubSteps(times, jnp.diff(times))
