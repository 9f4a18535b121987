"""The matrix of the simplified Newton iteration: D ⊗ M − I ⊗ h J, with one Jacobian.

In the eigenvectors of D it falls apart into μ M − h J for each eigenvalue μ. Of a
conjugate pair, one is enough.
"""

import abc
import functools as ft
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._implicit.jacobian import AbstractJacobian, jacobian_product, value_and_jacobian
from .._implicit.linear import magnitude, refine, solve_by_lineax, without_cutoff
from .._linalg import finite_part, identity, inverse, matmul, solve_lu
from .._tracing import closed
from .._types import FlatField, Scalar
from .stages import Increments, Stages
from .tables import eigensystem

# Independent blocks on the Jacobian's diagonal, or a guess of them that Newton's method
# converges with. Row i of block b is component i * blocks + b.
BlockDiagonal: TypeAlias = Callable[
    [Scalar, Float[Array, " size"]], Float[Array, "blocks rows rows"]
]
# The Jacobian at a time and a state, times a vector.
JacobianProduct: TypeAlias = Callable[[Scalar, Array, Array], Float[Array, " size"]]
# Right-hand sides for the first few eigenvalues.
_Parts: TypeAlias = Complex[Array, "values k size"]

# Above this size a factorisation is cheaper than an inverse, and worth keeping.
MAX_INVERTED = 16
# The relative error that a linear solve may keep. Newton's method removes it.
_LINEAR_ERROR = 0.01
# To choose a solver for such a structure is to say that the matrix has it.
_STRUCTURES = {
    lx.Tridiagonal: lx.tridiagonal_tag,
    lx.Diagonal: lx.diagonal_tag,
    lx.Cholesky: lx.positive_semidefinite_tag,
    lx.CG: lx.positive_semidefinite_tag,
}


class AbstractNewtonMatrix(eqx.Module):
    stages: int = eqx.field(static=True)

    @abc.abstractmethod
    def _solve_shifted(self, parts: _Parts) -> _Parts:
        """With μ M − h J."""

    @abc.abstractmethod
    def _solve_shifted_transposed(self, parts: _Parts) -> _Parts:
        """With its transpose."""

    def solve(self, rhs: Increments) -> Increments:
        _, right, left = eigensystem(self.stages)
        return _transformed(right, self._solve_shifted, left, rhs)

    def solve_transposed(self, rhs: Increments) -> Increments:
        _, right, left = eigensystem(self.stages)
        return _transformed(left.T, self._solve_shifted_transposed, right.T, rhs)

    def solve_first(self, rhs: Inexact[Array, "k size"]) -> Complex[Array, "k size"]:
        """With the first eigenvalue's matrix alone."""
        return self._solve_shifted(rhs.astype(_complex(rhs.dtype))[None])[0]


class Inverses(AbstractNewtonMatrix):
    inverses: Complex[Array, "values blocks rows rows"]

    def _solve_shifted(self, parts: _Parts) -> _Parts:
        matrices = self.inverses[: len(parts)]
        return _by_block(ft.partial(matmul, matrices), matrices.shape[-1], parts)

    def _solve_shifted_transposed(self, parts: _Parts) -> _Parts:
        return _transpose(self._solve_shifted, parts)


class Factors(AbstractNewtonMatrix):
    # For each eigenvalue, the LU factors of the blocks and their permutations.
    factors: tuple[tuple[Array, Array], ...]

    def _solve_shifted(self, parts: _Parts) -> _Parts:
        def solve(factors: tuple[Array, Array], rhs: Array) -> Array:
            return _by_block(ft.partial(solve_lu, *factors), factors[0].shape[-1], rhs)

        return _each_value(solve, self.factors, self.stages, parts)

    def _solve_shifted_transposed(self, parts: _Parts) -> _Parts:
        return _transpose(self._solve_shifted, parts)


class Operators(AbstractNewtonMatrix):
    solver: lx.AbstractLinearSolver
    # For each eigenvalue, from `solver.init`.
    states: tuple[Any, ...]

    def _solve_shifted(self, parts: _Parts) -> _Parts:
        def each_row(state: Any, rows: Array) -> Array:
            return jax.lax.map(ft.partial(solve_by_lineax, self.solver, state), rows)

        return _each_value(each_row, self.states, self.stages, parts)

    def _solve_shifted_transposed(self, parts: _Parts) -> _Parts:
        states = tuple(self.solver.transpose(x, {})[0] for x in self.states)
        return Operators(self.stages, self.solver, states)._solve_shifted(parts)


class Shifted(eqx.Module):
    """μ M − h J, as a function of μ and of a vector."""

    product: JacobianProduct
    # The rows in which the Jacobian is finite. The others count as zero.
    defined: Bool[Array, " size"]
    stages: Stages
    t: Scalar
    y: Float[Array, " size"]

    @classmethod
    def at(
        cls, product: JacobianProduct, stages: Stages, t: Scalar, y: Array
    ) -> "Shifted":
        return cls(product, jnp.isfinite(product(t, y, jnp.ones_like(y))), stages, t, y)

    def __call__(
        self, value: Inexact[Array, ""], vector: Inexact[Array, " size"]
    ) -> Inexact[Array, " size"]:
        if jnp.iscomplexobj(vector):
            halves = (self.terms(x[None]) for x in (vector.real, vector.imag))
            weighed, moved = map(jax.lax.complex, *halves)
        else:
            weighed, moved = self.terms(vector[None])
        return value * weighed[0] - moved[0]

    def terms(self, rows: Float[Array, "k size"]) -> tuple[Array, Array]:
        """M and h J, times each of the `rows`."""
        moved = jax.vmap(self.product, (None, None, 0))(self.t, self.y, rows)
        moved = jnp.where(self.defined[None], moved, 0)
        return self.stages.weigh(rows), self.stages.length * moved


class Verified(AbstractNewtonMatrix):
    """Refines what an `approximate` matrix gives, until it is right. Or else, NaN.

    The residual is held against μ M x, and not against the stiff terms beside it. Those
    would hide the error of a slow mode.
    """

    approximate: AbstractNewtonMatrix
    exact: Shifted

    def _solve_shifted(self, parts: _Parts) -> _Parts:
        solve, mass = self.approximate._solve_shifted, self.exact.stages.mass
        return refine(solve, self._apply, parts, ft.partial(self._negligible, mass))

    def _solve_shifted_transposed(self, parts: _Parts) -> _Parts:
        solve, mass = self.approximate._solve_shifted_transposed, self.exact.stages.mass
        negligible = ft.partial(self._negligible, None if mass is None else mass.T)
        return refine(solve, ft.partial(_transpose, self._apply), parts, negligible)

    def _apply(self, parts: _Parts) -> _Parts:
        values = jnp.asarray(eigensystem(self.stages)[0][: len(parts)], parts.dtype)
        rows = jnp.stack([parts.real, parts.imag]).reshape(-1, parts.shape[-1])
        weighed, moved = (
            jax.lax.complex(*x.reshape(2, *parts.shape)) for x in self.exact.terms(rows)
        )
        return values[:, None, None] * weighed - moved

    def _negligible(
        self, mass: Float[Array, "size size"] | None, parts: _Parts
    ) -> Float[Array, "values k size"]:
        sizes = magnitude(parts)
        if mass is not None:
            sizes = matmul(sizes.reshape(-1, len(mass)), jnp.abs(mass).T)
        least = float(np.abs(eigensystem(self.stages)[0]).min())
        return _LINEAR_ERROR * least * sizes.reshape(parts.shape)


class AbstractLinearisation(eqx.Module):
    """The form in which a step has the Jacobian."""

    @abc.abstractmethod
    def __call__(
        self, stages: Stages, t: Scalar, y: Float[Array, " size"]
    ) -> AbstractNewtonMatrix:
        """With the Jacobian at `t` and `y`."""

    @abc.abstractmethod
    def matrix(self, t: Scalar, y: Float[Array, " size"]) -> Float[Array, "size size"]:
        """The Jacobian, for a mass matrix, which is dense anyway."""


class Dense(AbstractLinearisation):
    jacobian: BlockDiagonal

    @classmethod
    def of(
        cls, jacobian: AbstractJacobian, field: FlatField, t: Scalar, y: Array
    ) -> "Dense":
        def blocks(t: Scalar, y: Array) -> Array:
            return value_and_jacobian(jacobian, field, t, y)[1][None]

        return cls(closed(blocks, t, y))

    def matrix(self, t: Scalar, y: Float[Array, " size"]) -> Float[Array, "size size"]:
        return self.jacobian(t, y)[0]

    def __call__(
        self, stages: Stages, t: Scalar, y: Float[Array, " size"]
    ) -> Inverses | Factors:
        jacobian = stages.length * finite_part(self.jacobian(t, y))
        rows, count = jacobian.shape[-1], len(stages.times)
        mass = identity(rows, y.dtype) if stages.mass is None else stages.mass

        def shifted(values: Array) -> Array:
            shifts = values[..., None, None, None]
            shape = (*values.shape, *jacobian.shape)
            m, j = (jnp.broadcast_to(x, shape) for x in (mass, jacobian))
            return shifts * m.astype(values.dtype) - j.astype(values.dtype)

        if rows <= MAX_INVERTED:
            values = jnp.asarray(eigensystem(count)[0], _complex(y.dtype))
            return Inverses(count, inverse(shifted(values)))
        factors = (jax.lax.linalg.lu(shifted(x)) for x in _eigenvalues(count, y.dtype))
        return Factors(count, tuple((x[0], x[2]) for x in factors))


class MatrixFree(AbstractLinearisation):
    """A lineax solver gets each μ M − h J as a function."""

    product: JacobianProduct
    solver: lx.AbstractLinearSolver

    @classmethod
    def of(
        cls,
        jacobian: AbstractJacobian,
        field: FlatField,
        t: Scalar,
        y: Array,
        solver: lx.AbstractLinearSolver,
    ) -> "MatrixFree":
        product = closed(ft.partial(jacobian_product, jacobian, field), t, y, y)
        return cls(product, without_cutoff(solver))

    def matrix(self, t: Scalar, y: Float[Array, " size"]) -> Float[Array, "size size"]:
        columns = jax.vmap(self.product, (None, None, 0), out_axes=1)
        return columns(t, y, identity(len(y), y.dtype))

    def __call__(self, stages: Stages, t: Scalar, y: Float[Array, " size"]) -> Verified:
        tags = [x for kind, x in _STRUCTURES.items() if isinstance(self.solver, kind)]
        shifted = Shifted.at(self.product, stages, t, y)

        def state(value: Array) -> Any:
            apply = eqx.Partial(shifted, value)
            shape = jax.ShapeDtypeStruct(y.shape, value.dtype)
            return self.solver.init(lx.FunctionLinearOperator(apply, shape, tags), {})

        count = len(stages.times)
        states = tuple(map(state, _eigenvalues(count, y.dtype)))
        return Verified(count, Operators(count, self.solver, states), shifted)


def _transpose(fn: Callable[[_Parts], _Parts], parts: _Parts) -> _Parts:
    return jax.linear_transpose(fn, parts)(parts)[0]


def _complex(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def _eigenvalues(stages: int, dtype: np.dtype) -> list[Inexact[Array, ""]]:
    """A real one has a real dtype, which saves three quarters of its work."""
    values, real = eigensystem(stages)[0], stages % 2
    pairs = [jnp.asarray(x, _complex(dtype)) for x in values[real:]]
    return [jnp.asarray(x.real, dtype) for x in values[:real]] + pairs


def _transformed(
    right: np.ndarray,
    solve: Callable[[_Parts], _Parts],
    left: np.ndarray,
    rhs: Increments,
) -> Increments:
    dtype = _complex(rhs.dtype)
    parts = solve(matmul(jnp.asarray(left, dtype), rhs.astype(dtype))[:, None])
    return matmul(jnp.asarray(right, dtype), parts[:, 0]).real


def _each_value(
    solve: Callable[[Any, Array], Array],
    systems: tuple[Any, ...],
    stages: int,
    parts: _Parts,
) -> _Parts:
    inputs = [x.real if i < stages % 2 else x for i, x in enumerate(parts)]
    return jnp.stack([x.astype(parts.dtype) for x in map(solve, systems, inputs)])


def _by_block(
    solve: Callable[[Array], Array], rows: int, rhs: Inexact[Array, "*values k size"]
) -> Inexact[Array, "*values k size"]:
    x = rhs.reshape(*rhs.shape[:-1], rows, -1).swapaxes(-3, -1)
    return solve(x).swapaxes(-3, -1).reshape(rhs.shape)
