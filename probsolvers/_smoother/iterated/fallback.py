"""A window by `EK1` and its smoother: each step is linearised at its own prediction.

It is the last resort, so only gross errors fail it.
"""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._adapter.results import RESULTS, fail_if
from ..._filter.prediction import Prediction
from ..._gaussian import ScaledFactor
from ..._gaussian.smoother import smooth_whitened
from ..._linalg import matmul
from ..._scan import Schedule
from ..._tracing import all_finite, map_over_time, prepend, select, take
from ..._types import Flag
from .linear import Nodes
from .search import Found, no_steps_found
from .window import Window

# The share of a component's size by which smoothing may move it, and the share that
# does not count.
_MAX_REVISION = 0.25
_NEGLIGIBLE = 1e-3
# A start from rest revises its first few steps by as much.
_MIN_STEPS = 16
# A slope that would move a component by this many times its size in one step shows that
# a stiff one is unstable, however small. A start from rest, as t⁸, stays below it.
_MAX_INCREMENT = 10


def redo_sequentially(window: Window) -> Found:
    """As far as it can: it stops at a step that is not finite, or has gone unstable."""
    filter, layout, state = window.filter, window.layout, window.state
    rank = state.covariance.factor.shape[-1]
    keep = jnp.eye(rank, rank + 1, dtype=state.dt.dtype)[None]
    units = layout.centred_units

    def step(before: tuple, inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (belief, guard, result), (t, dt, shrinkage, noise, unit, active) = (
            before,
            inputs,
        )

        def calibrate(predicted: Prediction, _: object) -> ScaledFactor:
            factor = predicted.covariance.factor * shrinkage
            return ScaledFactor(factor, noise[None], unit[None])

        out = filter.step(belief, t, dt, calibrate=calibrate, query=keep[..., :-1])
        new, error = out.belief, out.predicted.in_units_of_y(out.local.error)[-1]
        watched = guard.record(new.y[-1], new.slope, error, dt)
        diverges = jnp.any(watched.diverges(error, filter.num_derivatives))
        finite = all_finite((new.y, new.higher))
        result = fail_if(active & ~finite, RESULTS.nonfinite, result)
        if filter.check_divergence:
            result = fail_if(active & diverges, RESULTS.nonlinear_divergence, result)

        taken = active & diffrax.is_okay(result)
        error = out.predicted.domain.raise_error(jnp.zeros_like(new.y), belief.y, new.y)
        belief, guard = select(taken, (new, watched), (belief, guard))
        backward = jnp.concatenate([out.backward.gain, out.backward.noise.mean], -1)
        path = (out.predicted.mean, out.correction, new.covariance.factor, guard.size)
        outputs = (path, out.model.observation, out.whitened_residual, backward, taken)
        return (belief, guard, result), (outputs, jnp.where(taken, error, 0))

    start = (state.belief(window.y), state.guard, RESULTS.successful)
    scales = (layout.shrinkage, layout.noise, units[1:])
    inputs = (window.steps.times[1:], layout.dts[1:], *scales, layout.active)
    (_, guard, result), (outputs, errors) = jax.lax.scan(step, start, inputs)
    path, observations, whitened, backward, taken = outputs

    count, zero = jnp.sum(taken, dtype=jnp.int32), jnp.zeros_like(window.start)
    path = prepend(
        (window.start, zero, state.covariance.factor, state.guard.size), path
    )
    reference, filtered, factors, sizes = take(path, jnp.minimum(layout.nodes, count))
    if filter.check_divergence:
        count, result = _cut(window, reference, filtered, sizes, count, result)

    kept = window.first(count).layout
    reference, filtered, factors, node_units = take(
        (reference, filtered, factors, units[:, None, None, None]), kept.nodes
    )
    backward = jax.vmap(select, (0, 0, None))(kept.active, backward, keep)
    revision = matmul(factors, smooth_whitened(backward, Schedule(False)) * node_units)
    whitened = jnp.where(kept.active[:, None, None, None], whitened * units[0], 0)
    nodes = Nodes(
        predicted=jnp.where(kept.active[:, None, None], 0, filtered[1:]),
        filtered=filtered,
        smoothed=filtered + jax.vmap(filter.blocks.unpack)(revision),
        factors=factors,
        whitened_residuals=whitened,
    )
    found = Found(reference, observations, nodes, guard, count, result, errors.max(0))
    lost = no_steps_found(window)
    lost = dataclasses.replace(lost, result=RESULTS.nonlinear_divergence)
    return select(_is_overturned(window, found) & filter.check_divergence, lost, found)


def _cut(
    window: Window,
    predictions: Float[Array, "k+1 n d"],
    corrections: Float[Array, "k+1 n d"],
    sizes: Float[Array, "k+1 d"],
    count: Int[Array, ""],
    result: diffrax.RESULTS,
) -> tuple[Int[Array, ""], diffrax.RESULTS]:
    """An instability takes several steps to be certain, and those are no answers.

    So the steps that count end where an update first moved `y` visibly.
    """
    shifts = jnp.abs(window.in_units_of_y(corrections, window.layout.dts))[1:, -1]
    steps, dts = jnp.arange(len(shifts), dtype=count.dtype), window.layout.dts[1:]
    # A component that is only just leaving rest has no size to compare with.
    before, earlier = sizes[:-1], sizes[jnp.maximum(steps - _MIN_STEPS, 0)]
    counts = (steps < count)[:, None] & (earlier > 0.5 * before)
    largest = jnp.max(sizes[1:], axis=1, keepdims=True)
    shares = jnp.where(counts, shifts / (before + _NEGLIGIBLE * largest), 0)

    ys = window.in_units_of_y((predictions + corrections)[1:], dts)
    slopes = map_over_time(window.filter.equation.field, window.steps.times[1:], ys)
    allowed = _MAX_INCREMENT * sizes[1:] + 1000 * jnp.finfo(sizes.dtype).eps * largest
    rings = jnp.any(jnp.abs(dts[:, None] * slopes) > allowed, axis=1) & (steps < count)

    unstable = jnp.any(rings) | (result == RESULTS.nonlinear_divergence)
    visible = rings | jnp.any(shares > _NEGLIGIBLE, axis=1)
    count = jnp.where(unstable, jnp.min(jnp.where(visible, steps, count)), count)
    return count, RESULTS.where(unstable, RESULTS.nonlinear_divergence, result)


def _is_overturned(window: Window, found: Found) -> Flag:
    """By smoothing. Then the filter has left the solution too."""
    dts, nodes = window.layout.dts, found.nodes
    _, size = window.range_and_size(found.reference)
    size = size.at[-1].max(window.state.guard.size)
    revisions = jnp.abs(window.in_units_of_y(nodes.smoothed - nodes.filtered, dts))
    # A component that is truly zero holds nothing but error.
    allowed = _MAX_REVISION * size + _NEGLIGIBLE * jnp.max(size)
    return (found.count >= _MIN_STEPS) & jnp.any(revisions > allowed[None])
