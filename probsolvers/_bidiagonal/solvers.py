"""Lineax solvers for block-bidiagonal systems.

From Messner, Hu and Chen, *Time-vectorized numerical integration for systems of ODEs*.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Inexact

from .._checks import check_count
from .._linalg import inverse, matmul, matvec
from .._types import Flag
from .operator import BlockBidiagonalOperator


class Elimination(eqx.Module):
    """A block-bidiagonal matrix, with its diagonal blocks inverted."""

    inverses: Inexact[Array, "k d d"]
    # `None` stands for minus the identity, which needs no product.
    off_diagonal: Inexact[Array, "k-1 d d"] | None
    singular: Flag
    upper: bool = eqx.field(static=True)

    def each_block(self, fn: Callable[[Array], Array]) -> "Elimination":
        inverses, off_diagonal = jax.tree.map(fn, (self.inverses, self.off_diagonal))
        return Elimination(inverses, off_diagonal, self.singular, self.upper)


class AbstractBidiagonalSolver(lx.AbstractLinearSolver[Elimination]):
    @abc.abstractmethod
    def _solve_lower(
        self,
        inverses: Inexact[Array, "k d d"],
        couplings: Inexact[Array, "k d d"] | None,
        vector: Inexact[Array, "k d"],
    ) -> Inexact[Array, "k d"]:
        """x[j] = inverses[j] @ (vector[j] − couplings[j] @ x[j − 1]), from zero."""

    def init(
        self, operator: lx.AbstractLinearOperator, options: dict[str, Any]
    ) -> Elimination:
        blocks = _as_blocks(operator, type(self).__name__)
        inverses = inverse(blocks.diagonal)
        # How many times the products that make the identity cancel. Unlike the
        # condition number, it ignores the units of rows and columns.
        cancellation = jnp.sum(jnp.abs(inverses * blocks.diagonal.mT), axis=(1, 2))
        regular = jnp.all(cancellation * jnp.finfo(inverses.dtype).eps < 0.5)
        return Elimination(inverses, blocks.off_diagonal, ~regular, blocks.upper)

    def compute(
        self, state: Elimination, vector: Inexact[Array, "k d"], options: dict[str, Any]
    ) -> tuple[Inexact[Array, "k d"], lx.RESULTS, dict[str, Any]]:
        order = slice(None, None, -1 if state.upper else 1)
        couplings = state.off_diagonal
        if couplings is not None:
            couplings = _shift(couplings[order], 1, len(vector))
        solution = self._solve_lower(state.inverses[order], couplings, vector[order])
        results: Any = lx.RESULTS
        result = results.where(state.singular, results.singular, results.successful)
        return solution[order], result, {}

    def transpose(
        self, state: Elimination, options: dict[str, Any]
    ) -> tuple[Elimination, dict[str, Any]]:
        transposed = state.each_block(jnp.matrix_transpose)
        return dataclasses.replace(transposed, upper=not state.upper), options

    def conj(
        self, state: Elimination, options: dict[str, Any]
    ) -> tuple[Elimination, dict[str, Any]]:
        return state.each_block(jnp.conj), options

    def assume_full_rank(self) -> bool:
        return True


class Thomas(AbstractBidiagonalSolver):
    """Solves a `BlockBidiagonalOperator` one block after another.

    It does the least work, so choose it on a CPU.
    """

    def _solve_lower(
        self,
        inverses: Inexact[Array, "k d d"],
        couplings: Inexact[Array, "k d d"] | None,
        vector: Inexact[Array, "k d"],
    ) -> Inexact[Array, "k d"]:
        def substitute(previous: Array, row: tuple) -> tuple[Array, Array]:
            inverse, coupling, rhs = row
            coupled = -previous if coupling is None else matvec(coupling, previous)
            solution = matvec(inverse, rhs - coupled)
            return solution, solution

        rows = (inverses, couplings, vector)
        return jax.lax.scan(substitute, jnp.zeros_like(vector[0]), rows)[1]


class CyclicReduction(AbstractBidiagonalSolver):
    """Solves a `BlockBidiagonalOperator` of k blocks in log₂ k parallel rounds.

    It does more work than `Thomas`. Choose it on an accelerator, for many small blocks.

    **Arguments:**

    - `levels`: stop after this many rounds, and solve the 2 ** `levels` independent
        systems that they leave as `Thomas` does. `None` means never.
    """

    levels: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.levels is not None:
            check_count("levels", self.levels, least=0)

    def _solve_lower(
        self,
        inverses: Inexact[Array, "k d d"],
        couplings: Inexact[Array, "k d d"] | None,
        vector: Inexact[Array, "k d"],
    ) -> Inexact[Array, "k d"]:
        count, size = vector.shape
        levels = (count - 1).bit_length()
        levels = levels if self.levels is None else min(levels, self.levels)

        # Throughout, x[j] = gains[j] @ x[j - stride] + offsets[j].
        gains = inverses if couplings is None else -matmul(inverses, couplings)
        offsets, stride = matvec(inverses, vector), 1
        for _ in range(levels):
            offsets = offsets + matvec(gains, _shift(offsets, stride, count))
            gains = matmul(gains, _shift(gains, stride, count))
            stride *= 2
        if stride >= count:
            return offsets

        def substitute(previous: Array, rows: tuple[Array, Array]) -> tuple:
            solution = matvec(rows[0], previous) + rows[1]
            return solution, solution

        def side_by_side(blocks: Array) -> Array:
            padded = _shift(blocks, 0, count + -count % stride)
            return padded.reshape(-1, stride, *blocks.shape[1:])

        rows = (side_by_side(gains), side_by_side(offsets))
        _, solution = jax.lax.scan(substitute, jnp.zeros_like(rows[1][0]), rows)
        return solution.reshape(-1, size)[:count]


def _shift(blocks: Array, by: int, count: int) -> Array:
    """`count` blocks, with zeros around those given, which start at index `by`."""
    widths = [(by, count - by - len(blocks), 0)] + [(0, 0, 0)] * (blocks.ndim - 1)
    return jax.lax.pad(blocks, jnp.zeros((), blocks.dtype), widths)


def _as_blocks(operator: lx.AbstractLinearOperator, name: str) -> Any:
    """The operator, with lineax's lazy arithmetic carried out on its blocks."""

    def each_block(fn: Any, inner: lx.AbstractLinearOperator) -> Any:
        return jax.tree.map(fn, _as_blocks(inner, name))

    match operator:
        case BlockBidiagonalOperator():
            return operator
        case lx.TaggedLinearOperator():
            return _as_blocks(operator.operator, name)
        case lx.NegLinearOperator():
            return each_block(jnp.negative, operator.operator)
        case lx.MulLinearOperator():
            return each_block(lambda x: x * operator.scalar, operator.operator)
        case lx.DivLinearOperator():
            return each_block(lambda x: x / operator.scalar, operator.operator)
        case lx.AddLinearOperator():
            terms = [
                _as_blocks(x, name) for x in (operator.operator1, operator.operator2)
            ]
            if terms[0].upper == terms[1].upper:
                return jax.tree.map(jnp.add, *terms)
    raise ValueError(
        f"`{name}` needs a `BlockBidiagonalOperator` as its `operator`, got a "
        f"`{type(operator).__name__}`. Use `lineax.LU()` for other matrices."
    )
