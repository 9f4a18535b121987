"""Finds the trajectory to linearise a window along. It is never differentiated."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._adapter.divergence import DivergenceGuard
from ..._adapter.results import RESULTS
from ..._implicit.newton import Change
from ..._model.observation import ODEObservation
from ..._tracing import all_finite, repeat, select
from ..._types import Flag
from .linear import Nodes
from .window import Window

# The filter may miss the smoothed trajectory by this share of a
# component's range in the window, plus this share of its size so far.
_GAP_IN_RANGE = 0.05
_GAP_IN_SIZE = 1e-3


class Found(eqx.Module):
    """The first `count` steps of a window, linearised and smoothed."""

    reference: Float[Array, "k+1 n d"]
    observations: ODEObservation
    nodes: Nodes
    guard: DivergenceGuard
    count: Int[Array, ""]
    result: diffrax.RESULTS
    # The largest error of a step in having left the field's domain.
    domain_error: Float[Array, "order d"]


class _Iterate(eqx.Module):
    reference: Float[Array, "k+1 n d"]
    observations: ODEObservation
    nodes: Nodes
    change: Change
    settled: Flag
    num_iterations: Int[Array, ""]


def tolerance(dtype: Any) -> float:
    """How far the iteration goes, relative to the range of each component."""
    return 1e-10 if jnp.finfo(dtype).eps < 1e-10 else 2e-5


def iterate(window: Window, max_iterations: int) -> tuple[Found, Int[Array, ""]]:
    """Gauss–Newton from a constant guess. Also returns the number of iterations."""
    layout, unmoved = window.layout, no_steps_found(window)

    def unfinished(old: _Iterate) -> Flag:
        alive = (old.num_iterations == 0) | jnp.isfinite(old.change.mixed)
        return alive & ~old.settled & (old.num_iterations < max_iterations)

    def improve(old: _Iterate) -> _Iterate:
        reference = (old.reference + old.nodes.smoothed)[layout.nodes]
        model = window.linearise(reference)
        nodes = model.smooth(window.schedule)
        change = _measure(window, reference, nodes)
        settled = change.settled(old.change)
        count = old.num_iterations + 1
        return _Iterate(reference, model.observations, nodes, change, settled, count)

    start = _Iterate(
        window.constant_guess(),
        unmoved.observations,
        unmoved.nodes,
        Change.unknown((), window.y.dtype),
        jnp.asarray(False),
        jnp.zeros((), jnp.int32),
    )
    end = jax.lax.while_loop(unfinished, improve, start)

    trusted = _is_trusted(window, end.reference, end.nodes)
    result = RESULTS.where(trusted, RESULTS.successful, RESULTS.nonlinear_divergence)
    result = RESULTS.where(end.settled, result, RESULTS.nonlinear_max_steps_reached)
    result = RESULTS.where(jnp.isfinite(end.change.mixed), result, RESULTS.nonfinite)
    guard = _guard_after(window, end.reference)
    path = (end.reference, end.observations, end.nodes)
    found = Found(*path, guard, layout.count, result, unmoved.domain_error)
    found = select((end.settled & trusted), found, unmoved)
    result = RESULTS.where(layout.count == 0, RESULTS.successful, result)
    return eqx.tree_at(lambda x: x.result, found, result), end.num_iterations


def no_steps_found(window: Window) -> Found:
    """A window in which no step was taken."""
    count, state = len(window.steps.lengths), window.state
    reference = repeat(window.start, count + 1)
    _, record = window.filter.without_update(window.y, state)
    observations = repeat(record.model.observation, count)
    zeros, factors = (
        jnp.zeros_like(reference),
        repeat(state.covariance.factor, count + 1),
    )
    nodes = Nodes(zeros[1:], zeros, zeros, factors, observations.residual)
    nothing = jnp.zeros((), jnp.int32)
    path, inside = (reference, observations, nodes), jnp.zeros_like(window.y)
    return Found(*path, state.guard, nothing, RESULTS.successful, inside)


def _measure(
    window: Window, reference: Float[Array, "k+1 n d"], nodes: Nodes
) -> Change:
    # On `y` alone: rounding in the highest derivative never settles.
    limits = jnp.finfo(reference.dtype)
    extent, size = window.range_and_size(reference + nodes.smoothed)
    moved = jnp.abs(window.in_units_of_y(nodes.smoothed, window.layout.dts))
    rtol = tolerance(reference.dtype)
    strict = rtol * extent + 2 * limits.eps * size + limits.tiny
    lenient = strict + 100 * (rtol * extent + limits.eps * jnp.max(size))
    # XLA's `max` may drop a NaN.
    finite = all_finite(nodes)
    shares = [jnp.max(moved / x[None]) for x in (strict, lenient)]
    return Change(
        *(jnp.where(finite, jnp.minimum(x, limits.max), jnp.inf) for x in shares)
    )


def _is_trusted(
    window: Window, reference: Float[Array, "k+1 n d"], nodes: Nodes
) -> Flag:
    """On a wrong trajectory, the linearised ODE leads the filter somewhere else."""
    extent, size = window.range_and_size(reference)
    size = size.at[-1].max(window.state.guard.size)
    predicted, filtered = (
        jnp.abs(window.in_units_of_y(x - nodes.smoothed[1:], window.layout.dts[1:]))
        for x in (nodes.predicted, nodes.filtered[1:])
    )
    rounding = 1000 * jnp.finfo(size.dtype).eps * jnp.max(size)
    allowed = (_GAP_IN_RANGE * extent + _GAP_IN_SIZE * size + rounding)[None]
    # A small, stiff component is predicted badly even on the right trajectory.
    leeway = _GAP_IN_SIZE * jnp.max(size)
    return jnp.all((filtered <= allowed) & (predicted <= allowed + leeway))


def _guard_after(window: Window, reference: Float[Array, "k+1 n d"]) -> DivergenceGuard:
    """A window that is trusted has no instability to remember."""
    _, size = window.range_and_size(reference)
    last_slope = window.belief(reference[-1], window.state.covariance).slope
    return DivergenceGuard.start(size[-1], last_slope).with_size_of(window.state.guard)
