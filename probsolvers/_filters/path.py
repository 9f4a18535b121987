"""The filter's mean inside a step, in that step's Taylor coefficients."""

import functools as ft
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul, powers
from .._priors import shift_polynomial
from .._types import Scalar
from .step import StepModel


def mean_increment(
    model: StepModel,
    start: Float[Array, "n d"],
    correction: Float[Array, "n d"],
    fraction: Scalar,
) -> Float[Array, "order d"]:
    """How far the coefficients below the order of the ODE have moved from `start`."""
    order = model.constraint.order
    predicted = _prior_increment(model, start, fraction, order)
    return predicted + blend(correction, fraction, order)


def blend(
    correction: Float[Array, "n d"], fraction: Scalar, order: int
) -> Float[Array, "order d"]:
    """The polynomial whose coefficients are zero at 0, and `correction` at 1."""
    size = len(correction)

    def weights(fraction: Scalar) -> Float[Array, " n"]:
        table = jnp.asarray(_hermite_table(size), correction.dtype)
        falling = powers(1 - fraction, size)
        return jnp.sum(table * falling[None], axis=1) * fraction**size

    if order == 1:
        return matmul(weights(fraction)[None], correction)
    both = jax.jvp(weights, (fraction,), (jnp.ones_like(fraction),))
    return matmul(jnp.stack(both), correction)


def _prior_increment(
    model: StepModel, start: Float[Array, "n d"], fraction: Scalar, order: int
) -> Float[Array, "order d"]:
    if model.prior._is_polynomial:
        return _taylor_increment(start, fraction, order)
    # The higher coefficients give the derivatives in time, also at the step's ends.
    frozen = jax.lax.stop_gradient(fraction)
    change, end = model.extrapolate(model.discretise(frozen)[0], start, frozen)
    return change[:order] + _taylor_increment(end, fraction - frozen, order)


def _taylor_increment(
    start: Float[Array, "n d"], x: Scalar, order: int
) -> Float[Array, "order d"]:
    if order == 1:
        return matmul(powers(x, len(start))[None, 1:], start[1:])
    shift = shift_polynomial(x, len(start)) - jnp.eye(len(start), dtype=x.dtype)
    return matmul(shift[:order], start)


@ft.cache
def _hermite_table(size: int) -> np.ndarray:
    """Row k, applied to the powers of 1 - x and multiplied by x**size, is the basis
    polynomial for the k-th coefficient at x = 1. Its terms share a sign."""
    table = np.zeros((size, size))
    for k in range(size):
        for j in range(k, size):
            table[k, j] = (-1) ** k * math.comb(size - 1 + j - k, size - 1)
    return table
