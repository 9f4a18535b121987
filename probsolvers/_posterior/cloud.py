"""A Gaussian over the solution, from its values at fixed points of the inputs."""

import dataclasses
import functools as ft
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import hypot, matmul, norm, safe_reciprocal
from .._types import Scalar
from .neighbours import neighbouring

# A `Cloud` has at least this many points, in batches of at least this many.
_LEAST_POINTS, _LEAST_BATCH = 64, 4
# The linear std stays while it errs by under this share, and is replaced at twice it.
_NEGLIGIBLE = 0.1
# The first batch is enough while its remainders are this share of the linear std.
_MILD = 0.25


@ft.cache
def points(count: int, size: int) -> np.ndarray:
    """In opposite pairs, with the first three moments of a standard normal."""
    from scipy import special
    from scipy.stats import qmc  # It is slow to import.

    cube = qmc.Sobol(size, rng=0).random_base2(math.ceil(math.log2(count // 2)))
    left, _, right = np.linalg.svd(special.ndtri(cube[: count // 2]), False)
    half = left @ right * (count / 2) ** 0.5
    return np.concatenate([half, -half])


def moments(
    changes: Float[Array, "times size count"], num_sources: int
) -> tuple[Float[Array, "times size"], Float[Array, "times size num_sources+count"]]:
    """Of values at the `points`: their mean, and the columns of their deviation."""
    count, shift = changes.shape[-1], jnp.mean(changes, axis=-1)
    basis = jnp.asarray(points(count, num_sources) / count**0.5, changes.dtype)
    parts = _regressed((changes - shift[..., None]) / count**0.5, basis)
    return shift, jnp.concatenate(parts, axis=-1)


def cloud_points(num_sources: int) -> Float[np.ndarray, "batches count sources"]:
    """The first batch has the moments of a standard normal, and so have the others."""
    count = max(_LEAST_BATCH, 2 * num_sources)
    num_others = max(math.ceil(_LEAST_POINTS / count) - 1, 1)
    parts = [points(x * count, num_sources) for x in (1, num_others)]
    return np.concatenate(parts).reshape(-1, count, num_sources)


class Cloud(eqx.Module):
    """What the linearisation misses of the solution at the `cloud_points`."""

    # They are zero at points that were not solved.
    remainders: Float[Array, "times size count"]
    # How much the batches after the first count, from 0 to 1.
    share: Scalar
    # Elsewhere some point has no solution.
    known: Bool[Array, " times"]

    def weighted_for(self, columns: Float[Array, "times size k"]) -> Self:
        """With at least the `share` that the first batch calls for."""
        first = self.remainders[..., : cloud_points(columns.shape[-1]).shape[1]]
        share = jnp.maximum(self.share, share_for(first, columns))
        return dataclasses.replace(self, share=share)

    def widened(
        self, columns: Float[Array, "times size k"], always: bool = False
    ) -> Float[Array, "times size k+count"]:
        """From the linear `columns`, those of the deviation from the same mean.

        Unless `always`, they stay as they are where their std is nearly right.
        """
        every = cloud_points(columns.shape[-1])
        count, z = every.shape[1], jnp.asarray(np.concatenate(every), columns.dtype)
        angle = self.share * math.acos(len(every) ** -0.5)
        first = jnp.full(count, jnp.cos(angle) / count**0.5)
        others = jnp.full(len(z) - count, jnp.sin(angle) / (len(z) - count) ** 0.5)
        roots = jnp.concatenate([first, others])
        more, rest = _regressed(self.remainders * roots[None, None], z * roots[:, None])
        narrow, wide = norm(columns), hypot(norm(columns + more), norm(rest))
        # One weight for all components keeps their linear invariants.
        weight = jnp.max(ramp(jnp.abs(wide - narrow), narrow, _NEGLIGIBLE), axis=1)
        weight = 1 if always else weight[:, None, None]
        return jnp.concatenate([columns + weight * more, weight * rest], axis=-1)


def share_for(
    first: Float[Array, "times size count"], columns: Float[Array, "times size k"]
) -> Scalar:
    """`Cloud.share`, from the remainders of the `first` batch."""
    missed, std = norm(first) / first.shape[-1] ** 0.5, norm(columns)
    return jnp.max(ramp(missed, hypot(std, neighbouring(std)), _MILD))


def _regressed(
    values: Float[Array, "times size count"], basis: Float[Array, "count k"]
) -> tuple[Float[Array, "times size k"], Float[Array, "times size count"]]:
    """The part along the orthonormal `basis`, and the rest."""
    linear = matmul(values, basis[None])
    return linear, values - matmul(linear, basis.T[None])


def ramp(value: Array, scale: Array, least: float) -> Array:
    """Smoothly from 0 where `value` is `least` times `scale`, to 1 at twice that."""
    unit = safe_reciprocal(jax.lax.stop_gradient(jnp.maximum(value, scale)))
    value, scale = value * unit, least * scale * unit
    x = jnp.clip((value - scale) * safe_reciprocal(jnp.maximum(scale, value / 4)), 0, 1)
    return x * x * (3 - 2 * x)
