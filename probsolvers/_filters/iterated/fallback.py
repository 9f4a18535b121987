"""A window by `EK1` and its smoother: each step is linearised at its own prediction."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._gaussian.smoother import smooth_whitened
from ..._linalg import matmul
from ..._scan import Schedule
from ..._tracing import map_over_time, prepend, select, take
from ..._types import Flag
from ..divergence import Monitor
from ..local_error import estimate_local_error
from ..state import slope
from ..step import StepModel
from .linear import Nodes
from .search import Found, rest
from .window import Window

_RESULTS: Any = diffrax.RESULTS  # Pyright rejects the inherited members.
# The shares of a component's size by which one update and by which smoothing may move
# it, and the share of the largest component's that does not count.
_MAX_SHIFT = 0.1
_MAX_REVISION = 0.25
_NEGLIGIBLE = 1e-3
# A start from rest revises its first few steps by as much.
_MIN_STEPS = 16
# A slope that would move a component by this many times its size in one step shows that
# a stiff one has lost its way, however small. A start from rest, as t⁸, stays below it.
_MAX_RISE = 10


class _Progress(eqx.Module):
    # The mean is the sum of these two.
    predicted: Float[Array, "n d"]
    correction: Float[Array, "n d"]
    factor: Float[Array, "1 rows rank"]
    monitor: Monitor
    result: diffrax.RESULTS


def redo_sequentially(window: Window) -> Found:
    """As far as it can: it stops at a step that is not finite, or has gone unstable."""
    stepper, layout, state = window.stepper, window.layout, window.state
    blocks, order, size = stepper.blocks, len(window.y), len(window.start)
    transition, noise_factor = stepper.prior.discretise(size - 1, state.dt)
    growth = transition - jnp.eye(size, dtype=state.dt.dtype)
    rank = state.factor.shape[-1]
    keep = jnp.eye(rank, rank + 1, dtype=state.dt.dtype)[None]
    # As in `LinearWindow.smooth`.
    units = layout.units / jnp.sqrt(layout.units[-1])

    def step(old: _Progress, inputs: tuple[Array, ...]) -> tuple[_Progress, tuple]:
        t, dt, ratios, shrinkage, noise, unit, active = inputs
        start = (old.predicted + old.correction) * ratios[:, None]
        predicted = start + matmul(growth, start)
        constraint = window.constraint(t, predicted, dt)
        factor = old.factor * blocks.spread(ratios) * shrinkage
        model = StepModel(
            stepper.prior, dt, factor, noise[None], unit[None], constraint, blocks
        )
        update = model.update(keep[..., :-1], jnp.asarray(False))

        mean = predicted + update.correction
        error = estimate_local_error(constraint, noise_factor, blocks).error
        y, error = window.in_units_of_y(
            jnp.stack([mean[:order], error]), jnp.full(2, dt)
        )
        monitor = old.monitor.record(
            y[-1], slope(mean[order:], dt, order), error[-1], dt
        )
        diverges = monitor.diverges(error[-1], size - 1) & stepper.check_divergence
        result = _RESULTS.where(diverges, _RESULTS.nonlinear_divergence, old.result)
        result = _RESULTS.where(jnp.all(jnp.isfinite(mean)), result, _RESULTS.nonfinite)
        result = _RESULTS.where(
            active & diffrax.is_okay(old.result), result, old.result
        )

        taken = active & diffrax.is_okay(result)
        new = _Progress(predicted, update.correction, update.factor, monitor, result)
        new = select(taken, new, eqx.tree_at(lambda x: x.result, old, result))
        backward = [update.backward.gain, update.backward.noise.mean]
        backward = jnp.concatenate(backward, axis=-1)
        whitened = update.whitened_defect * units[0]
        return new, (new, constraint, whitened, backward, taken)

    nothing = jnp.zeros_like(window.start)
    start = _Progress(
        window.start, nothing, state.factor, state.monitor, _RESULTS.successful
    )
    scales = (layout.ratios(size), layout.shrinkage, layout.noise, units[1:])
    inputs = (window.steps.times[1:], layout.dts[1:], *scales, layout.active)
    end, (path, constraints, whitened, backward, taken) = jax.lax.scan(
        step, start, inputs
    )

    reference, filtered, factors, monitors = prepend(
        (start.predicted, start.correction, start.factor, start.monitor),
        (path.predicted, path.correction, path.factor, path.monitor),
    )
    count, result = jnp.sum(taken, dtype=jnp.int32), end.result
    if stepper.check_divergence:
        count, result = _cut_before_instability(
            window, reference, filtered, monitors, count, result
        )

    kept = window.first(count).layout
    reference, filtered, factors, units = take(
        (reference, filtered, factors, units[:, None, None, None]), kept.nodes
    )
    backward = jax.vmap(select, (0, 0, None))(kept.active, backward, keep)
    revision = matmul(factors, smooth_whitened(backward, Schedule(False)) * units)
    nodes = Nodes(
        predicted=jnp.where(kept.active[:, None, None], 0, filtered[1:]),
        filtered=filtered,
        smoothed=filtered + jax.vmap(blocks.unpack)(revision),
        factors=factors,
        whitened_defects=jnp.where(kept.active[:, None, None, None], whitened, 0),
    )
    found = Found(reference, constraints, nodes, end.monitor, count, result)
    lost = dataclasses.replace(rest(window), result=_RESULTS.nonlinear_divergence)
    return select(_wanders(window, found) & stepper.check_divergence, lost, found)


def _cut_before_instability(
    window: Window,
    predictions: Float[Array, "k+1 n d"],
    corrections: Float[Array, "k+1 n d"],
    monitors: Monitor,
    count: Int[Array, ""],
    result: diffrax.RESULTS,
) -> tuple[Int[Array, ""], diffrax.RESULTS]:
    """The monitor takes several steps to be sure, and those are no answers."""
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

    unstable = jnp.any(rings | (shares > _MAX_SHIFT))
    unstable = unstable | (result == _RESULTS.nonlinear_divergence)
    sound = jnp.min(jnp.where(rings | (shares > _NEGLIGIBLE), steps, count))
    result = _RESULTS.where(unstable, _RESULTS.nonlinear_divergence, result)
    return jnp.where(unstable, sound, count), result


def _wanders(window: Window, found: Found) -> Flag:
    """Whether smoothing overturns the filter, which has then left the solution too."""
    dts, nodes = window.layout.dts, found.nodes
    size = jnp.max(jnp.abs(window.in_units_of_y(found.reference, dts)), axis=0)
    size = size.at[-1].max(window.state.monitor.size)
    revisions = jnp.abs(window.in_units_of_y(nodes.smoothed - nodes.filtered, dts))
    # A component that is truly zero holds nothing but error.
    allowed = _MAX_REVISION * size + _NEGLIGIBLE * jnp.max(size)
    return (found.count >= _MIN_STEPS) & jnp.any(revisions > allowed[None])
