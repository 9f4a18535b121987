"""Whether a Newton matrix describes the field at another point.

The iteration's corrections do not show that for a component which the matrix takes for
far stiffer than it is. They are tiny, however large its error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._types import Scalar
from .matrix import AbstractNewtonMatrix
from .stages import Increments, Stages
from .tables import eigensystem


def contraction(stages: Stages, matrix: AbstractNewtonMatrix, t: Scalar) -> Scalar:
    """The share of a small error at the step's start that one iteration leaves."""
    left = jnp.abs(_seen(stages, matrix, t[None], stages.at_rest()[:1]) - 1)
    return jnp.max(jnp.where(jnp.isnan(left), jnp.inf, left))


def underrating(
    stages: Stages, matrix: AbstractNewtonMatrix, increments: Increments
) -> Scalar:
    """How many times too much `matrix` damps an error at the middle or last stage."""
    late = np.unique([len(increments) // 2, len(increments) - 1])
    seen = jnp.abs(_seen(stages, matrix, stages.times[late], increments[late]))
    # Less than a factor of two is the Jacobian's usual drift over a step.
    return 1 / jnp.min(jnp.where(seen < 0.5, 2 * seen, 1))


def _seen(
    stages: Stages,
    matrix: AbstractNewtonMatrix,
    times: Float[Array, " k"],
    increments: Float[Array, "k size"],
) -> Complex[Array, "k size"]:
    """The correction of a small error at each of these points, over that error."""
    sizes = jnp.abs(stages.y[None] + increments)
    sizes = sizes + jnp.mean(sizes, axis=1, keepdims=True)
    # Positive, since below zero a concentration may have no rate.
    weights = np.random.default_rng(0).uniform(0.5, 1, (1, len(stages.y)))
    weights = weights * float(jnp.finfo(sizes.dtype).eps) ** 0.5
    errors = jnp.where(sizes > 0, sizes, 1) * weights.astype(sizes.dtype)

    points = jnp.concatenate([increments, increments + errors])
    before, after = jnp.split(stages.changes(jnp.tile(times, 2), points), 2)
    value, weighed = complex(eigensystem(matrix.stages)[0][0]), stages.weigh(errors)
    found = matrix.solve_first(
        jax.lax.complex(value.real * weighed - (after - before), value.imag * weighed)
    )
    return jax.lax.complex(found.real / errors, found.imag / errors)
