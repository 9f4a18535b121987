"""Where a pass of the filter linearises the ODE and `observe`.

The first does so over the filter's own spread, and each later one at the smoothed means
of the pass before.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._gaussian import Gaussian
from .._linalg import hypot, matmul, matvec, norm, safe_reciprocal
from .._posterior.chain import Observations
from .._posterior.cloud import ramp
from .._posterior.observable import Observable
from .._tracing import prepend, repeat
from .._types import Flag, Scalar
from .._uncertainty.flow import Flow
from .._uncertainty.propagation import AbstractPropagation, Spread

# The share that each time has in the running mean of the squared, whitened innovations.
_RECENT = 0.3
# From this mean on, the filter may have lost track. It is 1 for a filter that is right.
_SURPRISING = 2.5


class Path(eqx.Module):
    """`y` at both ends of each stretch, and the standard normals of `args`."""

    starts: Float[Array, "*times size"]
    ends: Float[Array, "*times size"]
    z: Float[Array, "*times numbers"]
    # It is not in the first pass, nor after the data.
    is_known: Bool[Array, "*times"]
    # Where a stretch's solve misses its end, that gap times this is a noise on `y`. It
    # keeps the next path near the data, while this one is far from any solution.
    slack: Float[Array, "*times"]

    @classmethod
    def of(cls, y0: Array, ys: Array, z: Array) -> Self:
        is_known, slack = jnp.ones(len(ys), bool), jnp.ones(len(ys), ys.dtype)
        return cls(prepend(y0, ys[:-1]), ys, repeat(z, len(ys)), is_known, slack)


def spread_along(
    propagation: AbstractPropagation,
    flow: Flow,
    factor: Float[Array, "inputs inputs"],
    offset: Float[Array, " inputs"],
    is_known: Flag,
) -> Spread:
    """At the one time of `flow`, for inputs that lie `offset` from its point.

    On a path that `is_known`, it propagates a narrow spread, which gives the Jacobian.
    """
    rows, stds = np.arange(len(factor)), norm(jax.lax.stop_gradient(factor))
    sizes = flow.sizes(rows, stds)
    widths = sizes * flow.widths(stds / sizes, flow.rtol)
    spread = propagation.spread(flow, jnp.where(is_known, jnp.diag(widths), factor))
    found = spread.at(0)
    jacobian = found.columns[:, : len(factor)] / widths[None]
    others = found.columns.shape[1] - len(factor)
    linear = jnp.pad(matmul(jacobian, factor), [(0, 0), (0, others)])
    shift = jnp.where(
        is_known, matvec(jacobian, offset), 0 if found.shift is None else found.shift
    )
    return Spread(shift, jnp.where(is_known, linear, found.columns), found.known)


def linearised(
    observable: Observable,
    t: Scalar,
    y: Float[Array, " size"],
    factor: Float[Array, "size k"],
) -> tuple[Float[Array, " m"], Array, Float[Array, "m size"], Float[Array, " m"]]:
    """The value, where it is valid, the Jacobian, and the rms of what that misses over
    the spread `factor`."""
    moves = (
        3**0.5
        * jnp.concatenate([factor.T, -factor.T])[: 0 if observable.is_affine else None]
    )
    # The last stands in for `y` where that has no derivative.
    ys = jnp.concatenate([y[None], y[None] + moves, jnp.abs(y)[None] + 1])
    known = jnp.ones(len(ys), bool)
    values, valid, linear = observable.linearise(jnp.full(len(ys), t), ys, known)
    matrix = linear.by_state[0]
    missed = values[1:-1] - values[:1] - matmul(moves, matrix.T)
    return (
        values[0],
        valid[0],
        matrix,
        norm(jnp.where(valid[1:-1], missed, 0).T) / 6**0.5,
    )


def loosening(
    observed: Observations, state: Gaussian, rows: slice, surprise: Scalar
) -> tuple[Float[Array, " size"], Scalar]:
    """The std of a noise on `y` that lets a lost filter reach the data, and the running
    mean of the squared, whitened innovations."""
    present, matrix = observed.present[0], observed.matrix[0]
    width = norm(matmul(matrix, state.factor[0]))
    rate = jnp.where(present, safe_reciprocal(hypot(width, observed.noise_std[0])), 0)
    whitened = rate * (observed.residual[0] - matmul(matrix, state.mean[0]))[:, 0]
    count = jnp.sum(present).astype(width.dtype)
    newest = jnp.sum(jnp.square(whitened)) * safe_reciprocal(count)
    surprise = jnp.where(count > 0, surprise + _RECENT * (newest - surprise), surprise)
    # At this many times its spread, `y` would explain the data.
    stretch = norm(whitened) * safe_reciprocal(norm(rate * width))
    share = ramp(surprise, jnp.ones_like(surprise), _SURPRISING)
    noise = share * stretch * norm(state.factor[0, rows])
    return noise, jnp.minimum(surprise, 4 * _SURPRISING)
