"""How Gaussian inputs become a Gaussian over the solution."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import check_count
from .._dependence import Dependence
from .._linalg import matmul, norm
from .._posterior.cloud import Cloud, cloud_points, moments, points, ramp, share_for
from .._tracing import replace_where
from .._types import Flag, Scalar
from .flow import Flow

# A remainder of up to this many tolerances may be the reference's own error.
_TOLERANCES = 3


class Spread(eqx.Module):
    """What the inputs add to the solution at their mean. It is zero unless `known`."""

    shift: Float[Array, "times size"] | None
    # For each standard normal of the inputs, and then for any others.
    columns: Float[Array, "times size sources"]
    known: Bool[Array, " times"]
    cloud: Cloud | None = None

    def at(self, rows: Any) -> "Spread":
        """At some of the times."""
        return jax.tree.map(lambda x: x[rows] if x.ndim else x, self)


class AbstractPropagation(eqx.Module):
    @abc.abstractmethod
    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        """For the inputs `flow.point + factor @ z`, with standard normal z."""


class LinearPropagation(AbstractPropagation):
    """Linearises the solution around the inputs' mean, and does not check that.

    It costs one tangent for each uncertain number, and is exact for an ODE that is
    linear in its state and those numbers together. Otherwise it holds while the band is
    narrow. If the field may jump with the state or with those numbers, or has no
    forward mode, central differences take the place of the tangents.

    Every propagation solves by the reference method, at your tolerance, or at rtol 1e-6
    on fixed steps. If that fails, so does the solve.
    """

    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        stds = norm(factor)
        if factor.shape[1] >= len(factor):
            jacobian, known, _ = flow.jacobian(np.arange(len(factor)), stds)
            return Spread(None, matmul(jacobian, factor[None]), known)
        sizes = flow.sizes(np.arange(len(factor)), stds)[:, None]
        shares = jnp.max(jnp.abs(jax.lax.stop_gradient(factor)) / sizes, axis=0)
        shares = jnp.where(shares > 0, shares, 1)
        tangents, known, _ = flow.derivatives(factor / shares[None], shares)
        return Spread(None, tangents * shares[None, None], known)


class CheckedPropagation(LinearPropagation):
    """The default. It also solves at a `Cloud` of points, unless the ODE is affine."""

    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        linear = super().spread(flow, factor)
        if flow.dependence <= Dependence.AFFINE:
            return linear
        batches = jnp.asarray(cloud_points(factor.shape[1]), factor.dtype)
        columns, zero = linear.columns, jnp.zeros((), factor.dtype)
        nothing = jnp.zeros((*columns.shape[:2], batches.shape[1]), factor.dtype)

        def solve(z: Float[Array, "count k"]) -> tuple[Array, Array]:
            changes, ys, known = _changes(flow, matmul(z, factor.T))
            remainders = changes - matmul(columns, z.T[None])
            noise = flow.steps.tolerance.at(jax.lax.stop_gradient(ys))[..., None]
            share = ramp(jnp.abs(remainders), noise, _TOLERANCES)
            known = known & linear.known
            return jnp.where(known[:, None, None], share * remainders, 0), known

        # Or reverse mode would keep the checkpoints of every batch at once.
        @jax.checkpoint
        def visit(share: Scalar, inputs: tuple[Flag, Array]) -> tuple[Scalar, tuple]:
            is_first, z = inputs
            skipped = (nothing, linear.known)
            found = replace_where(is_first | (share > 0), lambda: solve(z), skipped)
            return jnp.where(is_first, share_for(found[0], columns), share), found

        inputs = (jnp.arange(len(batches)) == 0, batches)
        share, (remainders, known) = jax.lax.scan(visit, zero, inputs)
        remainders = jnp.moveaxis(remainders, 0, 2).reshape(*columns.shape[:2], -1)
        cloud = Cloud(remainders, share, jnp.all(known, axis=0))
        return dataclasses.replace(linear, cloud=cloud)


class CubaturePropagation(AbstractPropagation):
    """Solves from many points under `vmap`, and takes their mean and covariance.

    Choose it for the moments themselves: the posterior's mean is then not the solution
    at the inputs' mean.

    **Arguments:**

    - `num_points`: an even number, at least twice that of the uncertain numbers. They
        are fixed Sobol points in opposite pairs, with exactly the inputs' covariance.
        The default's reach 3 to 5 std from the mean in an input, by the number of
        inputs, and the ODE must have a solution there.
    """

    num_points: int = eqx.field(default=512, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_points", self.num_points, least=2)
        if self.num_points % 2:
            raise ValueError(f"`num_points` must be even, got {self.num_points}.")

    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        count, size = self.num_points, factor.shape[1]
        if count < 2 * size:
            raise ValueError(
                f"`num_points` must be at least {2 * size} here, got {count}."
            )
        z = jnp.asarray(points(count, size), factor.dtype)
        changes, _, known = _changes(flow, matmul(z, factor.T))
        return Spread(*moments(changes, size), known)


def _changes(
    flow: Flow, moves: Float[Array, "count inputs"]
) -> tuple[Float[Array, "times size count"], Float[Array, "times size"], Array]:
    """Of the solution; the solution itself; and where all of those are known."""
    ys, known = jax.vmap(flow)(flow.point[None] + jnp.pad(moves, [(1, 0), (0, 0)]))
    known = jnp.all(known, axis=0)
    changes = jnp.where(known[None, :, None], ys[1:] - ys[:1], 0)
    return jnp.moveaxis(changes, 0, -1), ys[0], known
