"""Gauss–Newton on the whole trajectory, as passes of the filter and the smoother.

Each stretch is solved from its own start, so a chaotic ODE does no harm.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.results import RESULTS
from .._linalg import safe_reciprocal
from .._posterior.data import Measured
from .._tracing import pack, replace_where, select, stop_gradient
from .._types import Flag, Scalar
from .filter import DataFilter, Filtered, Progress
from .path import Path

_MAX_PASSES = 24
# In stds, for the change of any mean in a pass: where they stop, and what counts as a
# mode after the last.
_AIM, _ENOUGH = 0.02, 0.3


class _Passes(eqx.Module):
    # The first pass, or one that is at the mode.
    kept: tuple[Progress, Filtered]
    path: Path
    # The last change, and the share of it that the path took.
    change: Scalar
    share: Scalar
    goes_on: Flag


def iterated(
    filter: DataFilter, ts: Float[Array, " times"], data: Measured
) -> tuple[Progress, Filtered]:
    """If they reach no mode, the first stands. Its band widens where it is lost."""
    if filter.is_linear:
        return filter.run(ts, data, None)

    def once(old: _Passes) -> _Passes:
        found = progress, filtered = run(old.path)
        path, stds = filter.path_of(filtered, ts)
        is_first, dtype = ~old.path.is_known[0], old.change.dtype
        new, before, std = (
            pack((x.starts, x.ends, x.z), dtype)
            for x in stop_gradient((path, old.path, stds))
        )
        rounding = 16 * jnp.finfo(dtype).eps * jnp.abs(new)
        change = jnp.max(jnp.abs(new - before) * safe_reciprocal(std + rounding))
        change = jnp.where(is_first, jnp.inf, change)
        share = jnp.where(
            change > old.change, old.share / 2, jnp.minimum(2 * old.share, 1)
        )
        floats, flags = eqx.partition(path, eqx.is_inexact_array)
        floats = jax.tree.map(
            lambda a, b: b + share * (a - b),
            floats,
            eqx.filter(old.path, eqx.is_inexact_array),
        )
        succeeded = progress.result == RESULTS.successful
        return _Passes(
            kept=select(is_first | succeeded & (change <= _ENOUGH), found, old.kept),
            path=eqx.combine(floats, flags),
            change=change,
            share=share,
            goes_on=succeeded & (change > _AIM),
        )

    # A `while_loop` would have no reverse mode.
    @jax.checkpoint
    def visit(old: _Passes, _: None) -> tuple[_Passes, None]:
        return replace_where(old.goes_on, lambda: once(old), old), None

    y, count = filter.request.y0, len(filter.sources.args.mean)
    y = jnp.zeros_like(filter._flattening.ravel(y)[0])
    path = Path.of(y, jnp.tile(y[None], (len(ts), 1)), jnp.zeros(count, y.dtype))
    path = jax.tree.map(jnp.zeros_like, path)
    run = jax.jit(lambda path: filter.run(ts, data, path))
    kept = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, path))
    one = jnp.ones((), y.dtype)
    start = _Passes(kept, path, jnp.inf * one, one, jnp.asarray(True))
    return jax.lax.scan(visit, start, length=_MAX_PASSES)[0].kept
