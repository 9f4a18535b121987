"""The QR decomposition of a large matrix, a few rows at a time.

OpenBLAS spreads each reflection of a mid-sized matrix over threads that spin. That
gains nothing, and is 100 times as slow when the cores are busy. Panels stay below its
threshold, leave most of the work to matrix products, and skip a triangle of zeros.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .platforms import by_platform
from .product import matmul
from .slicing import diagonal, mask, pad

# OpenBLAS threads a reflection of more entries, and a larger triangular solve.
_MAX_ENTRIES = 8192
_MAX_ROWS = 31
# More take long to compile, and by then threads pay.
_MAX_PANELS = 16


def lower_and_basis(
    matrix: Float[Array, "*batch rows width"], num_triangular: int
) -> tuple[Float[Array, "*batch rows rows"], Float[Array, "*batch rows width"]]:
    """L with no negative pivot, and Q with orthonormal rows, such that M = L Q."""
    return by_platform(_in_panels, _at_once, matrix, num_triangular=num_triangular)


def _at_once(
    matrix: Float[Array, "*batch rows width"], **_: int
) -> tuple[Array, Array]:
    # On JAX 0.10 the other modes refuse a batch that is sharded over an explicit axis.
    packed, weights = jnp.linalg.qr(matrix.mT, mode="raw")
    # On a GPU, `householder_product` would take a batch one matrix at a time.
    size, (vectors, mixing) = matrix.shape[-2], _compact(packed, weights)
    change = matmul(vectors.mT, matmul(mixing, vectors[..., :size]))
    basis = _eye_like(change) - change
    lower = mask(np.tri(size, dtype=bool), packed[..., :size])
    return lower * _signs(lower), (basis * _signs(lower)).mT


def _in_panels(
    matrix: Float[Array, "*batch rows width"], num_triangular: int
) -> tuple[Array, Array]:
    size, width = matrix.shape[-2:]
    num_full = width - num_triangular
    height = _panel_height(size, width, num_full)
    if height == size:
        basis, upper = jnp.linalg.qr(matrix.mT)
        return upper.mT * _signs(upper), (basis * _signs(upper)).mT
    identity = jnp.eye(width, dtype=matrix.dtype)
    identity = jnp.broadcast_to(identity, (*matrix.shape[:-2], width, width))

    # What happens to the identity gives Q. XLA drops that work if Q goes unused.
    rest, turned = matrix[..., :0], identity[..., :0]
    columns, basis, used = [], [], 0
    for start in range(0, size, height):
        count = min(height, size - start)
        fresh = slice(used, min(num_full + start + count, width))
        rest = jnp.concatenate([rest, matrix[..., start:, fresh]], axis=-1)
        turned = jnp.concatenate([turned, identity[..., fresh]], axis=-1)
        packed, weights = jnp.linalg.qr(rest[..., :count, :].mT, mode="raw")
        below, turned = _reflect(packed, weights, rest[..., count:, :], turned)
        corner = mask(np.tri(count, dtype=bool), packed[..., :count])
        column = jnp.concatenate([corner, below[..., :count]], axis=-2)
        columns.append(pad(column * _signs(corner), -2, start, 0))
        basis.append(turned[..., :count] * _signs(corner))
        rest, turned, used = below[..., count:], turned[..., count:], fresh.stop
    return jnp.concatenate(columns, axis=-1), jnp.concatenate(basis, axis=-1).mT


def _panel_height(size: int, width: int, num_full: int) -> int:
    most = min(_MAX_ROWS, _MAX_ENTRIES // min(num_full + _MAX_ROWS, width))
    if size * width <= _MAX_ENTRIES or size > _MAX_PANELS * most:
        return size
    return math.ceil(size / math.ceil(size / most))


def _signs(triangle: Float[Array, "*batch n n"]) -> Float[Array, "*batch 1 n"]:
    return jnp.where(diagonal(triangle) < 0, -1, 1).astype(triangle.dtype)[..., None, :]


def _reflect(packed: Array, weights: Array, *targets: Array) -> list[Array]:
    """Apply a panel's reflections all at once, from the right."""
    vectors, mixing = _compact(packed, weights)
    return [x - matmul(matmul(matmul(x, vectors.mT), mixing), vectors) for x in targets]


def _compact(packed: Array, weights: Array) -> tuple[Array, Array]:
    """V and T, such that the product of the reflections is I − Vᵀ T V."""
    (count, width), ones = packed.shape[-2:], _eye_like(packed)
    vectors = mask(~np.tri(count, width, dtype=bool), packed) + ones
    # T⁻¹ is 1 / weights on the diagonal, and V Vᵀ above it. A weight can be zero.
    coupling = weights[..., None] * matmul(vectors, vectors.mT)
    return vectors, jax.lax.linalg.triangular_solve(
        coupling,
        weights[..., None] * ones[..., :count],
        left_side=True,
        unit_diagonal=True,
    )


def _eye_like(matrix: Array) -> Array:
    eye = jnp.eye(*matrix.shape[-2:], dtype=matrix.dtype)
    return jnp.broadcast_to(eye, matrix.shape)
