"""A window by `EK1` and its smoother: each step is linearised at its own prediction."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._adapter.results import RESULTS
from ..._gaussian.smoother import smooth_whitened
from ..._linalg import matmul
from ..._scan import Schedule
from ..._tracing import prepend, select, take
from ..divergence import Monitor
from ..local_error import estimate_local_error
from ..state import slope
from ..step import StepModel
from .linear import Nodes
from .search import Found, rest
from .stability import cut_before_instability, wanders
from .window import Window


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
    _, noise_factor = stepper.prior.discretise(size - 1, state.dt)
    rank = state.factor.shape[-1]
    keep = jnp.eye(rank, rank + 1, dtype=state.dt.dtype)[None]
    # As in `LinearWindow.smooth`.
    units = layout.units / jnp.sqrt(layout.units[-1])

    def step(old: _Progress, inputs: tuple[Array, ...]) -> tuple[_Progress, tuple]:
        t, dt, ratios, shrinkage, noise, unit, active = inputs
        start = (old.predicted + old.correction) * ratios[:, None]
        predicted = start + matmul(window.growth, start)
        constraint = window.constraint(t, predicted, dt)
        factor = old.factor * blocks.spread(ratios) * shrinkage
        model = StepModel(
            stepper.prior, dt, factor, noise[None], unit[None], constraint, blocks
        )
        update = model.update(keep[..., :-1])

        mean = predicted + update.correction
        error = estimate_local_error(constraint, noise_factor, blocks).error
        y, error = window.in_units_of_y(
            jnp.stack([mean[:order], error]), jnp.full(2, dt)
        )
        monitor = old.monitor.record(
            y[-1], slope(mean[order:], dt, order), error[-1], dt
        )
        diverges = jnp.any(monitor.diverges(error[-1], size - 1))
        diverges = diverges & stepper.check_divergence
        result = RESULTS.where(diverges, RESULTS.nonlinear_divergence, old.result)
        result = RESULTS.where(jnp.all(jnp.isfinite(mean)), result, RESULTS.nonfinite)
        result = RESULTS.where(active & diffrax.is_okay(old.result), result, old.result)

        taken = active & diffrax.is_okay(result)
        new = _Progress(predicted, update.correction, update.factor, monitor, result)
        new = select(taken, new, eqx.tree_at(lambda x: x.result, old, result))
        backward = [update.backward.gain, update.backward.noise.mean]
        backward = jnp.concatenate(backward, axis=-1)
        whitened = update.whitened_defect * units[0]
        return new, (new, constraint, whitened, backward, taken)

    nothing = jnp.zeros_like(window.start)
    start = _Progress(
        window.start, nothing, state.factor, state.monitor, RESULTS.successful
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
        count, result = cut_before_instability(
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
    lost = dataclasses.replace(rest(window), result=RESULTS.nonlinear_divergence)
    return select(wanders(window, found) & stepper.check_divergence, lost, found)
