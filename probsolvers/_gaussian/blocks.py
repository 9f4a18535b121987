import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import identity, matmul, safe_sqrt


@dataclasses.dataclass(frozen=True)
class Blocks:
    """How a covariance over n quantities of each of d components is laid out.

    There are `count` independent blocks. Each couples `group` components, and is
    shared by `columns` such groups. A block's rows run over the quantities first.
    """

    count: int
    group: int
    columns: int

    @classmethod
    def isotropic(cls, size: int) -> "Blocks":
        return cls(1, 1, size)

    @classmethod
    def diagonal(cls, size: int) -> "Blocks":
        return cls(size, 1, 1)

    @classmethod
    def dense(cls, size: int) -> "Blocks":
        return cls(1, size, 1)

    @classmethod
    def of(
        cls, matrix: Float[Array, "*blocks rows rows"], array: Float[Array, "n d"]
    ) -> "Blocks":
        """Those in which `matrix` acts on `array`."""
        count = len(matrix) if matrix.ndim == 3 else 1
        group = matrix.shape[-1] // len(array)
        return cls(count, group, array.shape[1] // (count * group))

    @property
    def size(self) -> int:
        return self.count * self.group * self.columns

    def pack(self, array: Float[Array, "n d"]) -> Float[Array, "blocks rows columns"]:
        array = array.reshape(-1, self.count, self.group, self.columns)
        return array.swapaxes(0, 1).reshape(self.count, -1, self.columns)

    def unpack(self, array: Float[Array, "blocks rows columns"]) -> Float[Array, "n d"]:
        array = array.reshape(self.count, -1, self.group, self.columns)
        return array.swapaxes(0, 1).reshape(-1, self.size)

    def apply(
        self,
        matrix: Float[Array, "*blocks m n"],
        factor: Float[Array, "blocks rows width"],
    ) -> Float[Array, "blocks new_rows width"]:
        """`lift(matrix) @ factor`, without the zeros."""
        if matrix.ndim == 3:
            return matmul(matrix, factor)
        mixed = matmul(matrix[None], factor.reshape(self.count, matrix.shape[1], -1))
        return mixed.reshape(self.count, -1, factor.shape[-1])

    def act(
        self, matrix: Float[Array, "*blocks m n"], array: Float[Array, "n d"]
    ) -> Float[Array, "m d"]:
        """`apply`, to an array that is not packed."""
        if matrix.ndim == 3:
            return self.unpack(matmul(matrix, self.pack(array)))
        return matmul(matrix, array)

    def lift(
        self, matrix: Float[Array, "*blocks m n"]
    ) -> Float[Array, "blocks rows width"]:
        """The blocks that do to every component what `matrix` does to one.

        A matrix with three axes is in blocks already.
        """
        if matrix.ndim == 3:
            return matrix
        lifted = jnp.kron(matrix, identity(self.group, matrix.dtype))
        return jnp.broadcast_to(lifted, (self.count, *lifted.shape))

    def gather(self, each: Float[Array, "d n n"]) -> Float[Array, "blocks rows rows"]:
        """The blocks that apply its own matrix to each component."""
        size = each.shape[-1]
        each = each.reshape(self.count, self.group, size, size, 1).swapaxes(1, 2)
        own = jnp.eye(self.group, dtype=each.dtype)[None, None, :, None]
        return (each * own).reshape(self.count, size * self.group, -1)

    def spread(self, values: Float[Array, " n"]) -> Float[Array, "1 rows 1"]:
        """One value per quantity, shaped to scale the rows of a factor."""
        shape = (len(values), self.group)
        return jnp.broadcast_to(values[:, None], shape).reshape(1, -1, 1)

    def std(
        self,
        factor: Float[Array, "blocks rows width"],
        unit: Float[Array, "blocks *rows"],
    ) -> Float[Array, "n d"]:
        """The standard deviations for the factor `unit * factor`."""
        std = safe_sqrt(jnp.sum(factor**2, axis=-1)) * unit.reshape(len(unit), -1)
        return self.unpack(jnp.broadcast_to(std[..., None], (*std.shape, self.columns)))

    def to_dense(
        self, matrix: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks*rows*columns blocks*width*columns"]:
        """One matrix that acts on a raveled mean as the blocks do."""
        rows = matrix.shape[1]
        by_block = jnp.eye(self.count, dtype=matrix.dtype)[:, None, None, :, None, None]
        by_column = jnp.eye(self.columns, dtype=matrix.dtype)[None, None, :, None, None]
        dense = matrix[:, :, None, None, :, None] * by_block * by_column
        return dense.reshape(self.count * rows * self.columns, -1)

    def unpack_rows(self, dense: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
        """Put the rows of a `to_dense` matrix in the order of `unpack(...).ravel()`."""
        width = dense.shape[1]
        dense = dense.reshape(self.count, -1, self.group * self.columns, width)
        return dense.swapaxes(0, 1).reshape(-1, width)
