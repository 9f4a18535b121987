"""Parts of matrices, without the gathers and scatters that slow a loop down."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    on_diagonal = np.eye(matrix.shape[-1], dtype=bool)
    return jnp.sum(mask(on_diagonal, matrix), axis=-1)


def identity(size: int, dtype: np.dtype) -> Float[Array, "size size"]:
    """XLA compiles a kernel for `jnp.eye`, and folds a small constant into its uses."""
    return (
        jnp.asarray(np.eye(size), dtype) if size <= 32 else jnp.eye(size, dtype=dtype)
    )


def mask(keep: np.ndarray, matrix: Array) -> Array:
    return jnp.where(jnp.broadcast_to(keep, matrix.shape), matrix, 0)


def line(array: Array, index: Array | int, axis: int) -> Array:
    """The row or column at `index`, with its axis kept."""
    return jax.lax.dynamic_slice_in_dim(
        array, index, 1, axis % array.ndim, allow_negative_indices=False
    )


def pad(array: Array, axis: int, before: int, after: int) -> Array:
    widths = [(0, 0, 0)] * array.ndim
    widths[axis] = (before, after, 0)
    return jax.lax.pad(array, np.zeros((), array.dtype), widths)
