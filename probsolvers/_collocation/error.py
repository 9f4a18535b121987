"""The error of a step's polynomial: its defect, damped as the equation damps it.

Hairer takes the defect at the start, which sees a kink before the first stage. Only
between two stages does it show the interpolation error of a stiff component.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import finite_part, matmul
from .matrix import AbstractNewtonMatrix
from .stages import Increments, Stages
from .tables import radau, values_and_slopes


def probes(stages: int) -> np.ndarray:
    """Where in a step to take the defect."""
    return np.array([0, np.append(0, radau(stages)[0])[stages // 2 :][:2].mean()])


def local_error(
    stages: Stages,
    increments: Increments,
    matrix: AbstractNewtonMatrix,
    times: Float[Array, " 2"],
    remainder: Float[Array, " size"] | float = 0,
) -> Float[Array, " size"]:
    """`times` are those of the `probes`, and `remainder` is what Newton's method left.

    It is too small if the stiffness in `matrix` fades within the step. An iteration
    with that matrix then stalls, and a caller that has none asks `underrating`.
    """
    count, dtype = len(increments), increments.dtype
    places = probes(count)
    tables = np.concatenate(values_and_slopes(count, places))
    tables[0] = 0  # It is only rounding, and the start may lie on the domain's edge.
    values, slopes = jnp.split(matmul(jnp.asarray(tables, dtype), increments), 2)
    first, second = stages.weigh(slopes) - stages.changes(times, values)
    # A field may be infinite at the start, and yet have an integral.
    errors = jnp.abs(matrix.solve_first(jnp.stack([finite_part(first), second])))
    # A smooth defect is a multiple of this polynomial.
    shape = np.abs(np.prod(places[:, None] - radau(count)[0], axis=1))
    error = jnp.maximum(errors[0] * float(shape[1] / shape[0]), errors[1])
    return jnp.maximum(error, remainder)
