"""How Gaussian inputs become a Gaussian over the solution."""

import abc
import functools as ft
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import check_count
from .._linalg import matmul
from .flow import Flow


class Spread(eqx.Module):
    """What the inputs add to the solution at their mean. It is zero unless `known`."""

    shift: Float[Array, "times size"] | None
    # For each standard normal of the inputs, and then for any others.
    columns: Float[Array, "times size sources"]
    known: Bool[Array, " times"]


class AbstractPropagation(eqx.Module):
    @abc.abstractmethod
    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        """For the inputs `flow.point + factor @ z`, with standard normal z."""


class LinearPropagation(AbstractPropagation):
    """Linearises the solution around the inputs' mean. It is the default.

    It costs one tangent for each uncertain number, and is exact for an ODE that is
    linear in its state and those numbers together. Otherwise it holds while the band is
    narrow.

    The field must allow forward mode. Both propagations solve by the reference method,
    at your tolerance, or at rtol 1e-6 on fixed steps. If that fails, so does the solve.
    """

    def spread(self, flow: Flow, factor: Float[Array, "inputs k"]) -> Spread:
        # A tangent must stand out from the rounding of the solution, however small the
        # std, and however close to zero the mean.
        sizes = jnp.maximum(jnp.abs(flow.point), jnp.max(jnp.abs(factor), axis=1))
        sizes = jax.lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))[:, None]
        if factor.shape[1] >= len(factor):
            tangents, known = flow.tangents(jnp.diag(sizes[:, 0]))
            return Spread(None, matmul(tangents, (factor / sizes)[None]), known)
        shares = jnp.max(jnp.abs(jax.lax.stop_gradient(factor)) / sizes, axis=0)
        shares = jnp.where(shares > 0, shares, 1)
        tangents, known = flow.tangents(factor / shares[None])
        return Spread(None, tangents * shares[None, None], known)


class CubaturePropagation(AbstractPropagation):
    """Solves from many points under `vmap`, and takes their mean and covariance.

    Choose it for wide inputs. The posterior's mean is then not the solution at the
    inputs' mean.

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
        points = jnp.asarray(_points(count, size), factor.dtype)
        moves = jnp.pad(matmul(points, factor.T), [(1, 0), (0, 0)])
        ys, known = jax.vmap(flow)(flow.point[None] + moves)
        known = jnp.all(known, axis=0)
        changes = jnp.where(known[None, :, None], ys[1:] - ys[:1], 0)
        shift = jnp.mean(changes, axis=0)
        columns = jnp.moveaxis(changes - shift[None], 0, -1) / count**0.5
        basis = points[None] / count**0.5
        linear = matmul(columns, basis)
        rest = columns - matmul(linear, basis.mT)
        return Spread(shift, jnp.concatenate([linear, rest], axis=-1), known)


@ft.cache
def _points(count: int, size: int) -> np.ndarray:
    """With the first three moments of a standard normal."""
    from scipy import special
    from scipy.stats import qmc  # It is slow to import.

    cube = qmc.Sobol(size, rng=0).random_base2(math.ceil(math.log2(count // 2)))
    left, _, right = np.linalg.svd(special.ndtri(cube[: count // 2]), False)
    half = left @ right * (count / 2) ** 0.5
    return np.concatenate([half, -half])
