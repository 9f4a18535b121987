"""The equation M y' = f(t, y), where M may be singular and the index is at most one.

Everything follows from a projector Q onto the null space of M. Its part of `y` is
algebraic, and the rest differential. The index is one if M − J Q is invertible.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import diagonal, finite_part, inverse, matmul, matvec
from .._tracing import all_finite, closed, is_opaque, stop_gradient
from .._types import Flag, FlatField, Scalar
from .damped import Consistent, Linearised, damped_newton
from .derivative import with_implicit_derivative
from .probes import ROUNDINGS
from .rank import equilibrate, equilibrate_roughly, is_invertible, null_projector

# The field and its Jacobian at one time, as functions of the state.
Tangent: TypeAlias = Callable[[Array], tuple[Float[Array, " d"], Float[Array, "d d"]]]
Maps: TypeAlias = tuple[Float[Array, "d d"], Float[Array, "d d"]]


class Mass(eqx.Module):
    matrix: Float[Array, "d d"]
    algebraic: Float[Array, "d d"]

    @classmethod
    def of(cls, matrix: Float[Array, "d d"], is_diagonal: bool = False) -> "Mass":
        """`is_diagonal` only saves compile time."""
        if is_diagonal:
            is_zero = diagonal(matrix) == 0
            return cls(matrix, jnp.diag(is_zero.astype(matrix.dtype)))
        return cls(matrix, null_projector(matrix))

    @property
    def differential(self) -> Float[Array, "d d"]:
        return jnp.eye(len(self.matrix), dtype=self.matrix.dtype) - self.algebraic

    def resolve(self, jacobian: Float[Array, "d d"]) -> Maps:
        """The maps from b to a differential v and an algebraic x with M v − J x = b."""
        return self._split(self._invert(jacobian, equilibrate))

    def resolve_quickly(self, jacobian: Float[Array, "d d"]) -> Maps:
        """For each step of a filter, whose components must have like units anyway."""
        return self._split(self._invert(jacobian, equilibrate_roughly))

    def resolve_near(
        self, maps: Maps, jacobian: Float[Array, "d d"], order: int
    ) -> Maps:
        """`resolve`, from the `maps` of a nearby Jacobian, with an error of that order.

        Newton's iteration for an inverse needs only products, which Taylor mode takes.
        """
        identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
        v, x = maps
        for _ in range(math.ceil(math.log2(order))):
            miss = identity - matmul(self.matrix, v) + matmul(jacobian, x)
            v, x = v + matmul(v, miss), x + matmul(x, miss)
        return v, x

    def slope(
        self,
        field: FlatField,
        t: Scalar,
        y: Float[Array, "1 d"],
        jacobian: Float[Array, "d d"],
        dt: Scalar,
        maps: Maps | None = None,
    ) -> Float[Array, " d"]:
        """y', from the differentiated constraints. The field reaches to t + dt."""
        if is_opaque(field, t, y):
            h = (dt * jnp.finfo(y.dtype).eps ** (1 / 3)).astype(t.dtype)
            value, near, far = (field(t + k * h, y) for k in range(3))
            drift = (4 * near - 3 * value - far) / (2 * h.astype(y.dtype))
        else:
            value, drift = jax.jvp(lambda t: field(t, y), (t,), (jnp.ones_like(t),))
        jacobian = finite_part(jacobian)
        to_differential, to_algebraic = maps or self.resolve(jacobian)
        slope = matvec(to_differential, value)
        return slope + matvec(
            to_algebraic, matvec(jacobian, slope) + finite_part(drift)
        )

    def make_consistent(self, tangent: Tangent, y: Float[Array, " d"]) -> Consistent:
        """Solve for the algebraic part of `y`, from its present value."""
        tangent = closed(tangent, y)
        mass, frozen, guess = stop_gradient((self, tangent, y))
        end = damped_newton(
            lambda x: frozen(x)[0],
            ft.partial(mass._linearise, frozen),
            guess,
            algebraic=mass.algebraic,
            is_constraint=jnp.all(mass.matrix == 0, axis=1),
        )
        root = jnp.where(end.found, end.y, guess)
        jacobian = finite_part(frozen(root)[1])

        def residual(x: Array) -> Array:
            gap = matvec(self.resolve(jacobian)[1], tangent(x)[0])
            return matvec(self.differential, x - y) - gap

        solve = eqx.Partial(Mass._solve_linearised, self, tangent, jacobian)
        root = with_implicit_derivative(root, residual, solve)
        return dataclasses.replace(end, y=root)

    def examine(
        self, tangent: Tangent, y: Float[Array, " d"]
    ) -> tuple[Flag, Float[Array, " d"]]:
        """Whether the index is above one, and the gap to the constraints.

        The gap is one Newton step, less its rounding, so it may be negative.
        """
        at, eps = self._linearise(tangent, y), jnp.finfo(y.dtype).eps
        terms = matvec(abs(at.to_algebraic), matvec(abs(at.jacobian), abs(y)))
        gap = abs(matvec(at.to_algebraic, at.value)) - ROUNDINGS * eps * terms
        return all_finite((y, at.value)) & ~at.is_determined, gap

    def rate(
        self,
        field: FlatField,
        t: Scalar,
        y: Float[Array, "1 d"],
        jacobian: Float[Array, "d d"],
    ) -> Float[Array, " d"]:
        """`slope`, plus the gap to the constraints. It is zero only at rest on them."""
        maps = self.resolve(finite_part(jacobian))
        slope = self.slope(field, t, y, jacobian, jnp.ones_like(t), maps)
        return slope + matvec(maps[1], field(t, y))

    @property
    def _is_free(self) -> Bool[Array, " d"]:
        """The columns in which Q has its null vectors."""
        return diagonal(self.algebraic) == 1

    def _invert(
        self,
        jacobian: Float[Array, "d d"],
        balance: Callable[[Array], tuple[Array, Array]],
    ) -> Float[Array, "d d"]:
        """M − J Q, less the columns of M that would be added to those of J Q."""
        matrix = jnp.where(self._is_free[None], 0, self.matrix)
        matrix = matrix - matmul(jacobian, self.algebraic)
        weights, _ = balance(matrix)
        return inverse(weights * matrix) * weights.T

    def _split(self, inverted: Float[Array, "d d"]) -> Maps:
        slopes = jnp.where(self._is_free[:, None], 0, inverted)
        return matmul(self.differential, slopes), matmul(self.algebraic, inverted)

    def _linearise(self, tangent: Tangent, y: Float[Array, " d"]) -> Linearised:
        value, jacobian = tangent(y)
        # Without a finite Jacobian, the index is unknown.
        is_unknown = ~all_finite(jacobian)
        jacobian = finite_part(jacobian)
        inverted = self._invert(jacobian, equilibrate)
        coupling = matmul(jnp.abs(jacobian), jnp.abs(self.algebraic))
        sizes = jnp.where(self._is_free[None], coupling, jnp.abs(self.matrix))
        is_ode = ~jnp.any(self._is_free)
        is_determined = is_invertible(inverted, sizes) | is_ode | is_unknown
        return Linearised(value, jacobian, self._split(inverted)[1], is_determined)

    def _solve_linearised(
        self,
        tangent: Tangent,
        frozen: Float[Array, "d d"],
        y: Float[Array, " d"],
        rhs: Float[Array, " d"],
    ) -> Float[Array, " d"]:
        """For the residual of `make_consistent`, which has the `frozen` Jacobian."""
        jacobian, kept = finite_part(tangent(y)[1]), matvec(self.differential, rhs)
        drift = matvec(jacobian, kept) - matvec(frozen, matvec(self.algebraic, rhs))
        return kept + matvec(self.resolve(jacobian)[1], drift)
