"""Whether a Newton matrix describes the field at another point."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._implicit.linear import magnitude
from .._types import Scalar
from .matrix import AbstractNewtonMatrix
from .stages import Increments, Stages
from .tables import eigensystem


def contraction(stages: Stages, matrix: AbstractNewtonMatrix, t: Scalar) -> Scalar:
    """The share of a small error at the step's start that one iteration leaves."""
    # Irregular, since a smooth error would miss the fast modes of a diffusion.
    shares = np.random.default_rng(0).uniform(0.5, 1, len(stages.y))
    sizes = jnp.abs(stages.y) * shares.astype(stages.y.dtype)
    left = jnp.abs(_seen(stages, matrix, t[None], stages.at_rest()[:1], sizes) - 1)
    return jnp.max(jnp.where(jnp.isnan(left), jnp.inf, left))


def underrating(
    stages: Stages, matrix: AbstractNewtonMatrix, increments: Increments
) -> Scalar:
    """How many times too much `matrix` damps an error at the middle or last stage."""
    late = np.unique([len(increments) // 2, len(increments) - 1])
    inputs = (stages.times[late], increments[late], stages.size(increments))
    seen = jnp.abs(_seen(stages, matrix, *inputs))
    # Less than a factor of two is the Jacobian's usual drift over a step.
    return 1 / jnp.min(jnp.where(seen < 0.5, 2 * seen, 1))


def _seen(
    stages: Stages,
    matrix: AbstractNewtonMatrix,
    times: Float[Array, " k"],
    increments: Float[Array, "k size"],
    sizes: Float[Array, " size"],
) -> Complex[Array, "k size"]:
    """The correction of a small error at each of these points, over that error.

    The error is a share of each component's size, and of what a step brings to it from
    the others. It is positive, since below zero a concentration may have no rate.
    """
    info = jnp.finfo(sizes.dtype)
    own = float(info.eps) ** 0.5 * sizes[None]
    errors = own + magnitude(matrix.solve_first(stages.weigh(own)))

    points = jnp.concatenate([increments, increments + errors])
    before, after = jnp.split(stages.changes(jnp.tile(times, 2), points), 2)
    value, weighed = complex(eigensystem(matrix.stages)[0][0]), stages.weigh(errors)
    real = value.real * weighed - (after - before)
    imaginary = jnp.broadcast_to(value.imag * weighed, real.shape)
    found = matrix.solve_first(jax.lax.complex(real, imaginary))
    seen = jax.lax.complex(found.real / errors, found.imag / errors)
    # A correction that underflows shows nothing.
    return jnp.where(errors <= info.tiny / info.eps, 1, seen)
