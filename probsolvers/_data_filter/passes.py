"""Gauss–Newton on the whole trajectory, as passes of the filter and the smoother.

Each stretch is solved from its own start, so a chaotic ODE does no harm.
"""

import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._adapter.results import RESULTS
from .._deferred import with_derivative_of
from .._linalg import norm, safe_reciprocal
from .._posterior.data import Measured
from .._posterior.mode import FIRST_RADIUS
from .._tracing import closed, pack, replace_where, select, stop_gradient
from .._types import Flag, Scalar
from .filter import DataFilter, Filtered, Progress
from .path import Path

_MAX_PASSES = 24
# In stds, for the change of any mean in a pass: where they stop, and what counts as a
# mode after the last.
_AIM, _ENOUGH = 0.02, 0.3
# Each pass has this share of the `Path.slack` of the one before.
_TIGHTENING = 0.7
# A mode has lost track of the data if its log likelihood is this far below that of the
# first pass, which can leave the ODE to follow them.
_LOSS, _LOSS_PER_DATUM = 10, 2


class _Passes(eqx.Module):
    # The first pass, or one that is at the mode; and how many that took.
    kept: tuple[Progress, Filtered]
    num_needed: Int[Array, ""]
    path: Path
    count: Int[Array, ""]
    goes_on: Flag


def _log_likelihood(filtered: Filtered) -> Scalar:
    updates = jax.lax.stop_gradient(filtered.updates)
    return jnp.sum(updates.log_peak) - jnp.sum(jnp.square(updates.whitened)) / 2


def _within_reach(old: Path, new: Path) -> Path:
    """Or a flat start would throw `args` far out of their prior."""
    radius = FIRST_RADIUS * max(old.z.shape[1], 1) ** 0.5
    share = radius / jnp.maximum(norm(new.z[0] - old.z[0]), radius)
    pairs = ((x.starts, x.ends, x.z) for x in (old, new))
    starts, ends, z = (a + share * (b - a) for a, b in zip(*pairs, strict=True))
    return dataclasses.replace(new, starts=starts, ends=ends, z=z)


def iterated(
    filter: DataFilter, ts: Float[Array, " times"], data: Measured
) -> tuple[Progress, Filtered]:
    """Unless they reach a mode, the first stands. Its band widens where it is lost."""
    if filter.is_linear:
        return filter.run(ts, data, None)

    # A forecast keeps the cubature, whose band stays within a chaotic attractor.
    is_fitted = jnp.cumsum(jnp.any(data.given, axis=1)[::-1])[::-1] > 0
    # So that it is traced once.
    run = jax.jit(lambda path: filter.run(ts, data, path))

    def once(old: _Passes) -> _Passes:
        found = progress, filtered = run(old.path)
        path, stds = filter.path_of(filtered, ts)
        new, before, std = (
            pack((x.starts, x.ends, x.z), path.z.dtype)
            for x in stop_gradient((path, old.path, stds))
        )
        rounding = 16 * jnp.finfo(new.dtype).eps * jnp.abs(new)
        change = jnp.max(jnp.abs(new - before) * safe_reciprocal(std + rounding))
        is_first, succeeded = old.count == 0, progress.result == RESULTS.successful
        loss = _log_likelihood(old.kept[1]) - _log_likelihood(filtered)
        is_lost = loss > _LOSS + _LOSS_PER_DATUM * jnp.sum(data.given).astype(
            loss.dtype
        )
        keeps = is_first | succeeded & (change <= _ENOUGH) & ~is_lost
        path = select(is_first, path, _within_reach(old.path, path))
        count, slack = old.count + 1, _TIGHTENING * old.path.slack
        return _Passes(
            *select(keeps, (found, count), (old.kept, old.num_needed)),
            path=dataclasses.replace(path, is_known=is_fitted, slack=slack),
            count=count,
            goes_on=succeeded & (is_first | (change > _AIM)) & (count < _MAX_PASSES),
        )

    path, zero = filter.first_path(len(ts)), jnp.zeros((), jnp.int32)
    kept = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, path))
    start = _Passes(kept, zero, path, zero, jnp.asarray(True))
    step = closed(once, start)
    last = jax.lax.while_loop(
        lambda x: x.goes_on, stop_gradient(step), stop_gradient(start)
    )

    def again() -> tuple[Progress, Filtered]:
        """With a reverse mode, and without the passes that led nowhere."""

        @jax.checkpoint
        def visit(old: _Passes, _: None) -> tuple[_Passes, None]:
            is_needed = old.count < last.num_needed
            return replace_where(is_needed, lambda: step(old), old), None

        return jax.lax.scan(visit, start, length=_MAX_PASSES)[0].kept

    return with_derivative_of(operator.call, (closed(again),), last.kept)
