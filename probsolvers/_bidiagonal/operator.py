import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, Num

from .._checks import check_part
from .._linalg import matvec


class BlockBidiagonalOperator(lx.AbstractLinearOperator):
    """A matrix with k square blocks on its diagonal, and k − 1 next to them.

    It acts on arrays of shape (k, d). Solve with `Thomas` or `CyclicReduction`.

    **Arguments:**

    - `diagonal`: the blocks on the diagonal, of shape (k, d, d).
    - `off_diagonal`: the blocks below them, of shape (k − 1, d, d).
    - `upper`: put `off_diagonal` above the diagonal instead.

    In `lineax.linear_solve`, a singular diagonal block gives `lineax.RESULTS.singular`.
    """

    diagonal: Inexact[Array, "k d d"]
    off_diagonal: Inexact[Array, "k-1 d d"]
    upper: bool = eqx.field(static=True)

    def __init__(
        self,
        diagonal: Num[ArrayLike, "k d d"],
        off_diagonal: Num[ArrayLike, "k-1 d d"],
        *,
        upper: bool = False,
    ):
        check_part("upper", upper, bool, "True")
        diagonal, off_diagonal = jnp.asarray(diagonal), jnp.asarray(off_diagonal)
        shape = diagonal.shape
        if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
            raise ValueError(
                f"`diagonal` must hold square blocks, in shape (k, d, d), got {shape}. "
                "For a batch of operators, use `jax.vmap`."
            )
        expected = (shape[0] - 1, *shape[1:])
        if off_diagonal.shape != expected:
            raise ValueError(
                "`off_diagonal` must have one block fewer than `diagonal`, in shape "
                f"{expected}, got {off_diagonal.shape}."
            )
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(diagonal, off_diagonal, float)
        self.diagonal = diagonal.astype(dtype)
        self.off_diagonal = off_diagonal.astype(dtype)
        self.upper = upper

    def mv(self, vector: Inexact[Array, "k d"]) -> Inexact[Array, "k d"]:
        neighbours, gap = (vector[1:], (0, 1)) if self.upper else (vector[:-1], (1, 0))
        coupled = jnp.pad(matvec(self.off_diagonal, neighbours), [gap, (0, 0)])
        return matvec(self.diagonal, vector) + coupled

    def as_matrix(self) -> Inexact[Array, "k*d k*d"]:
        count, size, _ = self.diagonal.shape
        index = np.arange(count)
        beside = (index[:-1], index[1:]) if self.upper else (index[1:], index[:-1])
        blocks = jnp.zeros((count, count, size, size), self.diagonal.dtype)
        blocks = blocks.at[index, index].set(self.diagonal)
        blocks = blocks.at[beside].set(self.off_diagonal)
        return blocks.swapaxes(1, 2).reshape(count * size, count * size)

    def transpose(self) -> "BlockBidiagonalOperator":
        return BlockBidiagonalOperator(
            self.diagonal.mT, self.off_diagonal.mT, upper=not self.upper
        )

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.diagonal.shape[:2], self.diagonal.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


@lx.linearise.register(BlockBidiagonalOperator)
@lx.materialise.register(BlockBidiagonalOperator)
def _itself(operator: BlockBidiagonalOperator) -> BlockBidiagonalOperator:
    return operator


@lx.conj.register(BlockBidiagonalOperator)
def _conjugate(operator: BlockBidiagonalOperator) -> BlockBidiagonalOperator:
    return jax.tree.map(jnp.conj, operator)


@lx.diagonal.register(BlockBidiagonalOperator)
def _main_diagonal(operator: BlockBidiagonalOperator) -> Array:
    return jnp.diagonal(operator.diagonal, axis1=1, axis2=2).ravel()


@lx.tridiagonal.register(BlockBidiagonalOperator)
def _three_diagonals(operator: BlockBidiagonalOperator) -> tuple[Array, Array, Array]:
    def below(operator: BlockBidiagonalOperator) -> Array:
        inside = jnp.diagonal(operator.diagonal, offset=-1, axis1=1, axis2=2)
        # From one block to the next, the band runs through a corner.
        corners = jnp.pad(operator.off_diagonal[:, :1, -1], [(0, 1), (0, 0)])
        corners = jnp.zeros_like(corners) if operator.upper else corners
        return jnp.concatenate([inside, corners], axis=1).ravel()[:-1]

    return _main_diagonal(operator), below(operator), below(operator.transpose())


@lx.is_symmetric.register(BlockBidiagonalOperator)
@lx.is_diagonal.register(BlockBidiagonalOperator)
def _is_one_number(operator: BlockBidiagonalOperator) -> bool:
    return operator.diagonal.size == 1


@lx.is_tridiagonal.register(BlockBidiagonalOperator)
def _has_scalar_blocks(operator: BlockBidiagonalOperator) -> bool:
    return operator.diagonal.shape[-1] == 1


@lx.is_lower_triangular.register(BlockBidiagonalOperator)
def _is_lower(operator: BlockBidiagonalOperator) -> bool:
    return _has_scalar_blocks(operator) and not operator.upper


@lx.is_upper_triangular.register(BlockBidiagonalOperator)
def _is_upper(operator: BlockBidiagonalOperator) -> bool:
    return _has_scalar_blocks(operator) and operator.upper


@lx.has_unit_diagonal.register(BlockBidiagonalOperator)
@lx.is_positive_semidefinite.register(BlockBidiagonalOperator)
@lx.is_negative_semidefinite.register(BlockBidiagonalOperator)
def _depends_on_the_values(operator: BlockBidiagonalOperator) -> bool:
    return False
