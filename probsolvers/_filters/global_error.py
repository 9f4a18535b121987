"""The estimate of the global error, and the error bars that match it."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._implicit.collocation import radau, radau_antiderivative
from .._linalg import hypot, matmul, safe_reciprocal
from .._posterior.gaussian import ErrorMatch
from .._priors import shift_polynomial
from .._types import Scalar

# The filter's own std is scaled to this share of the error nearby. It covers the places
# where the estimate crosses zero a little before or after the error does.
_FLOOR = 0.3
# The estimate cannot see the rounding inside the field, or in the answer.
_ROUNDINGS = 4


class StepError(eqx.Module):
    """The exact solution less the prediction, in a step's Taylor coefficients."""

    start: Float[Array, "order d"]
    # The next coefficient, at each Radau node.
    rises: Float[Array, "n d"]
    # The filter's std at the step's end.
    std: Float[Array, "order d"]

    def match(
        self,
        fraction: Scalar,
        predicted: Float[Array, "n d"],
        shift: Float[Array, "n d"],
        std: Float[Array, "n d"],
    ) -> ErrorMatch:
        """At a target where the smoother has moved the prediction by `shift`."""
        order, size = len(self.start), len(self.rises)
        error = self._coefficients(fraction) - shift
        rounding = _ROUNDINGS * jnp.finfo(std.dtype).eps * predicted[:order]
        nearby = hypot(hypot(error[:order], error[1 : order + 1]), rounding)
        # Inside a step the std can be far above that at its end, or zero.
        width = hypot(self.std, std[:order])
        gain = _FLOOR * nearby * safe_reciprocal(width)
        return ErrorMatch(gain[np.minimum(np.arange(size), order - 1)], error)

    def _coefficients(self, fraction: Scalar) -> Float[Array, "n d"]:
        order, size, dtype = len(self.start), len(self.rises), fraction.dtype
        antiderivative = jnp.asarray(radau_antiderivative(size), dtype)
        shift = shift_polynomial(fraction, size + 1)

        def integrate(start: Array, slopes: Array) -> Array:
            series = jnp.concatenate([start[None], matmul(antiderivative, slopes)])
            return matmul(shift, series)

        slopes = order * self.rises
        last = integrate(self.start[-1], slopes)
        if order == 1:
            return last[:size]
        at_nodes = self.start[1:] + matmul(jnp.asarray(radau(size)[1], dtype), slopes)
        higher = last[: size - 1] / np.arange(1, size, dtype=dtype)[:, None]
        return jnp.concatenate([integrate(self.start[0], at_nodes)[:1], higher])


def node_weights(order: int, size: int) -> np.ndarray:
    """For each node, the map from the `rises` to the coefficients up to `order`."""
    matrix = radau(size)[1]
    rows = [
        math.perm(order, order - k) * np.linalg.matrix_power(matrix, order - k)
        for k in range(order + 1)
    ]
    return np.stack(rows, axis=1)
