"""A look inside a step, for methods that otherwise evaluate the field only at its end.

At rest, a controller lengthens the step tenfold each time, and a pulse fits into one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import without_gradient
from .._types import Flag, Scalar

# On steps that grow tenfold, the time between two evaluations is at most 1.2 times that
# since the start. For `Tsit5` that is 1.45. Steps that at most double need no more.
_FRACTIONS, MAX_GROWTH = np.array([0.13, 0.35, 0.67]), 2
# On a smooth problem, the error at the end is then the larger, and still sets the step.
_WEIGHT = 1 / 30


def error_inside(
    needed: Flag,
    miss_at: Callable[[Scalar], Float[Array, "*shape"]],
    error: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """`error`, raised to what the field says inside the step, if that is `needed`.

    `miss_at(fraction)` is the defect there, times the step: a change in the state.
    """
    fractions = jnp.asarray(_FRACTIONS, error.dtype)

    def look(index: Array, error: Array) -> Array:
        miss = _WEIGHT * jnp.abs(miss_at(fractions[index]))
        # XLA's `max` may drop a NaN.
        return jnp.where(jnp.isnan(miss), jnp.inf, jnp.maximum(error, miss))

    count = jnp.where(needed, len(fractions), 0)
    return without_gradient(lambda: jax.lax.fori_loop(0, count, look, error))
