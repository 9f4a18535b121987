"""Weights from Lagrange polynomials. Time runs from 0 to 1 over the step."""

import functools as ft

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matvec, safe_reciprocal
from .._types import Scalar

# Gauss–Legendre on [0, 1]. It is exact up to degree 5, the highest order.
_POINTS = 0.5 + 0.5 * np.sqrt(0.6) * np.array([-1, 0, 1])
_WEIGHTS = np.array([5, 8, 5]) / 18


def basis(nodes: Float[Array, " k"], x: Float[Array, " n"]) -> Float[Array, "k n"]:
    """The polynomial of each node, at each `x`."""
    own = np.eye(len(nodes), dtype=bool)[:, :, None]
    # Ratio by ratio: after a tiny step, a numerator alone would overflow.
    spans = safe_reciprocal(nodes[:, None] - nodes[None])[:, :, None]
    ratios = (x[None] - nodes[:, None])[None] * spans
    return _product(jnp.where(own, 1, ratios), axis=1)


def _product(factors: Array, axis: int) -> Array:
    # `jnp.prod` has a derivative that compiles slowly.
    return ft.reduce(jnp.multiply, jnp.unstack(factors, axis=axis))


def values_at(nodes: Float[Array, " k"], x: Scalar | float) -> Float[Array, " k"]:
    return basis(nodes, jnp.full(1, x, nodes.dtype))[:, 0]


def integrals(nodes: Float[Array, " k"], end: Scalar | float = 1) -> Float[Array, " k"]:
    """The integral of each node's polynomial from 0 to `end`."""
    if len(nodes) == 1:
        return end * jnp.ones_like(nodes)
    points, weights = (jnp.asarray(x, nodes.dtype) for x in (_POINTS, _WEIGHTS))
    return end * matvec(basis(nodes, end * points), weights)


def combine(weights: Float[Array, " k"], rows: Float[Array, "k d"]) -> Array:
    return jnp.sum(weights[:, None] * rows, axis=0)


def average(weights: Float[Array, " k"], rows: Float[Array, "k d"]) -> Array:
    """`combine`, for weights that sum to one. Large ones then cost far fewer digits."""
    return rows[0] + combine(weights, rows - rows[:1])


def error_constant(used: Float[Array, " k"], past: Float[Array, " k"]) -> Scalar:
    """The local error of the rule on the nodes `used`, per unit of missed forecast.

    The forecast extrapolates the slopes at `past` to the end of the step. Both errors
    are the same divided difference, times a product over their nodes.
    """
    points, weights = (jnp.asarray(x, past.dtype) for x in (_POINTS, _WEIGHTS))
    ratios = (points[None] - used[:, None]) / (1 - past[:, None])
    return jnp.abs(jnp.sum(weights * _product(ratios, axis=0)))
