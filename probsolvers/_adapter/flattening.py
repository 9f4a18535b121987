"""Between the user's pytree and a real vector.

A complex number is two components: its real part, and then its imaginary part.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from .._linalg import hypot_or_inf
from .._types import RealLike, Scalar

_COMPLEX_ON_REAL = (
    "The vector field, its `jacobian` or the state is complex where `y0` is real. "
    "Pass a complex `y0`, as in `y0.astype(complex)`."
)


class Flattening(eqx.Module):
    """Converts between the user's state and rows of derivatives in forward time."""

    direction: Scalar
    order: int = eqx.field(static=True)
    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, y: PyTree, order: int = 1, direction: RealLike = 1) -> "Flattening":
        """That of states like `y`, in the widest of their precisions."""
        leaves, treedef = jax.tree.flatten(y)
        shapes = tuple(map(jnp.shape, leaves))
        dtypes = tuple(map(jnp.result_type, leaves))
        if sum(map(math.prod, shapes)) == 0:
            raise ValueError("`y0` is empty. It must hold at least one number.")
        kinds = list(map(_is_complex, dtypes))
        if order == 2 and kinds[: len(kinds) // 2] != kinds[len(kinds) // 2 :]:
            raise ValueError(
                "In `y0=(u0, du0)`, one is complex where the other is real. Make both "
                "complex."
            )
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.finfo(jnp.result_type(jnp.float32, *dtypes)).dtype
        return cls(jnp.asarray(direction, dtype), order, treedef, shapes, dtypes)

    @property
    def dtype(self) -> np.dtype:
        return self.direction.dtype

    @property
    def size(self) -> int:
        """The number of components in one row."""
        return sum(self._sizes) // self.order

    @property
    def num_entries(self) -> int:
        """How many real or complex numbers the state holds."""
        return sum(map(math.prod, self.shapes))

    @property
    def precision(self) -> Float[Array, " size"]:
        """The `eps` of each component's dtype."""
        return self.ravel_alike([jnp.finfo(x).eps for x in self.dtypes]).ravel()

    def signs(self, count: int) -> Float[Array, " count"]:
        """What reversing time does to derivatives 0, 1, …"""
        return jnp.where(np.arange(count) % 2 == 1, self.direction, 1)

    def ravel(self, y: PyTree) -> Float[Array, "order d"]:
        leaves = []
        for leaf, dtype in zip(jax.tree.leaves(y), self.dtypes, strict=True):
            if _is_complex(dtype):
                leaf = real_parts(jnp.asarray(leaf, dtype))
            elif jnp.iscomplexobj(leaf):
                raise ValueError(_COMPLEX_ON_REAL)
            leaves.append(jnp.asarray(leaf, self.dtype).ravel())
        return jnp.concatenate(leaves).reshape(self.order, -1)

    def ravel_alike(self, values: PyTree) -> Float[Array, "order d"]:
        """From a real value for each entry, which both parts of a complex one get."""
        leaves = [
            jnp.repeat(jnp.broadcast_to(x, shape).ravel(), 1 + _is_complex(dtype))
            for x, shape, dtype in zip(
                jax.tree.leaves(values), self.shapes, self.dtypes, strict=True
            )
        ]
        leaves = [x.astype(self.dtype) for x in leaves]
        return jnp.concatenate(leaves).reshape(self.order, -1)

    def unravel(self, rows: Float[Array, "*batch order d"]) -> PyTree:
        return self._unravel(rows, jax.lax.complex)

    def unravel_std(self, rows: Float[Array, "*batch order d"]) -> PyTree:
        """That of a complex number is real: the root of its two parts' variances."""
        return self._unravel(rows, hypot_or_inf)

    def flatten(self, y: PyTree) -> Float[Array, "order d"]:
        return self._reverse(self.ravel(y))

    def unflatten(self, rows: Float[Array, "order d"]) -> PyTree:
        return self.unravel(self._reverse(rows))

    def real_matrix(self, matrix: Inexact[Array, "n n"]) -> Float[Array, "size size"]:
        """From a matrix over the state's entries, or already over its components."""
        if len(matrix) == sum(self._sizes):
            if jnp.iscomplexobj(matrix):
                raise ValueError(_COMPLEX_ON_REAL)
            return matrix.astype(self.dtype)
        is_complex = list(map(_is_complex, self.dtypes))
        widths = 1 + np.repeat(is_complex, list(map(math.prod, self.shapes)))
        entry = np.repeat(np.arange(len(widths)), widths)
        is_imaginary = np.diff(entry, prepend=-1) == 0
        # a + ib acts as [[a, −b], [b, a]].
        turn = np.subtract.outer(is_imaginary.astype(int), is_imaginary.astype(int))
        picked = matrix[np.ix_(entry, entry)]
        across = jnp.where(turn > 0, picked.imag, -picked.imag)
        return jnp.where(turn == 0, picked.real, across).astype(self.dtype)

    @property
    def _sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (1 + _is_complex(dtype)) for shape, dtype in pairs]

    def _unravel(self, rows: Float[Array, "*batch order d"], join: Any) -> PyTree:
        batch, ends = rows.shape[:-2], np.cumsum(self._sizes)
        pieces = jnp.split(rows.reshape(*batch, ends[-1]), ends[:-1], axis=-1)
        leaves = []
        for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True):
            if _is_complex(dtype):
                parts = piece.reshape(*batch, *shape, 2).astype(jnp.finfo(dtype).dtype)
                leaves.append(join(parts[..., 0], parts[..., 1]))
            else:
                leaves.append(piece.reshape((*batch, *shape)).astype(dtype))
        return jax.tree.unflatten(self.treedef, leaves)

    def _reverse(self, rows: Float[Array, "order d"]) -> Float[Array, "order d"]:
        return rows if self.order == 1 else rows * self.signs(self.order)[:, None]


def real_parts(x: Array | np.ndarray) -> Array | np.ndarray:
    """A complex array gains a last axis of its two parts. A real one stays as it is."""
    return jnp.stack([jnp.real(x), jnp.imag(x)], -1) if jnp.iscomplexobj(x) else x


def flatten_series(series: PyTree, dtype: np.dtype) -> Float[Array, "times size"]:
    """Of any pytree whose leaves have a leading time axis."""
    leaves = [jnp.asarray(real_parts(x), dtype) for x in jax.tree.leaves(series)]
    return jnp.concatenate([x.reshape(len(x), x[0].size) for x in leaves], axis=1)


def broadcast_like(values: PyTree, like: PyTree, dtype: np.dtype) -> PyTree:
    """One real number, or a pytree of them, with the structure and shapes of `like`."""
    leaves, treedef = jax.tree.flatten(like)
    is_one = eqx.is_array_like(values)
    parts = [values] * len(leaves) if is_one else treedef.flatten_up_to(values)
    pairs = zip(parts, leaves, strict=True)
    return treedef.unflatten(
        [jnp.broadcast_to(jnp.asarray(x, dtype), leaf.shape) for x, leaf in pairs]
    )


def flatten_std(series: PyTree, like: PyTree) -> Float[Array, "times size"]:
    """Where `like` is complex, each of the two parts gets half of the variance."""
    parts = [
        jnp.stack([x * 0.5**0.5] * 2, axis=-1) if jnp.iscomplexobj(leaf) else x
        for x, leaf in zip(jax.tree.leaves(series), jax.tree.leaves(like), strict=True)
    ]
    return flatten_series(parts, parts[0].dtype)


def _is_complex(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)
