"""Checks on a fall-back. It is the last resort, so only gross errors fail them."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._adapter.results import RESULTS
from ..._tracing import map_over_time
from ..._types import Flag
from ..divergence import Monitor
from .search import Found
from .window import Window

# The share of a component's size by which smoothing may move it, and the share that
# does not count.
_MAX_REVISION = 0.25
_NEGLIGIBLE = 1e-3
# A start from rest revises its first few steps by as much.
_MIN_STEPS = 16
# A slope that would move a component by this many times its size in one step shows that
# a stiff one has lost its way, however small. A start from rest, as t⁸, stays below it.
_MAX_RISE = 10


def cut_before_instability(
    window: Window,
    predictions: Float[Array, "k+1 n d"],
    corrections: Float[Array, "k+1 n d"],
    monitors: Monitor,
    count: Int[Array, ""],
    result: diffrax.RESULTS,
) -> tuple[Int[Array, ""], diffrax.RESULTS]:
    """An instability takes several steps to be certain, and those are no answers.

    So the steps that count end where an update first moved `y` visibly.
    """
    sizes = jax.vmap(lambda x: x.size)(monitors)
    shifts = jnp.abs(window.in_units_of_y(corrections, window.layout.dts))[1:, -1]
    steps = jnp.arange(len(shifts), dtype=count.dtype)
    # A component that is only just leaving rest has no size to compare with.
    before, earlier = sizes[:-1], sizes[jnp.maximum(steps - _MIN_STEPS, 0)]
    counts = (steps < count)[:, None] & (earlier > 0.5 * before)
    unit = before + _NEGLIGIBLE * jnp.max(sizes[1:], axis=1, keepdims=True)
    shares = jnp.max(jnp.where(counts, shifts / unit, 0), axis=1)

    rounding = 1000 * jnp.finfo(sizes.dtype).eps * jnp.max(sizes[1:], 1, keepdims=True)
    dts = window.layout.dts[1:]
    ys = window.in_units_of_y((predictions + corrections)[1:], dts)
    slopes = map_over_time(window.stepper.field, window.steps.times[1:], ys)
    rises = jnp.abs(dts[:, None] * slopes)
    rings = jnp.any(rises > _MAX_RISE * sizes[1:] + rounding, axis=1) & (steps < count)

    unstable = jnp.any(rings) | (result == RESULTS.nonlinear_divergence)
    sound = jnp.min(jnp.where(rings | (shares > _NEGLIGIBLE), steps, count))
    result = RESULTS.where(unstable, RESULTS.nonlinear_divergence, result)
    return jnp.where(unstable, sound, count), result


def wanders(window: Window, found: Found) -> Flag:
    """Whether smoothing overturns the filter, which has then left the solution too."""
    dts, nodes = window.layout.dts, found.nodes
    _, size = window.range_and_size(found.reference)
    size = size.at[-1].max(window.state.monitor.size)
    revisions = jnp.abs(window.in_units_of_y(nodes.smoothed - nodes.filtered, dts))
    # A component that is truly zero holds nothing but error.
    allowed = _MAX_REVISION * size + _NEGLIGIBLE * jnp.max(size)
    return (found.count >= _MIN_STEPS) & jnp.any(revisions > allowed[None])
