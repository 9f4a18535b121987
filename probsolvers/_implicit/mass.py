"""The equation M y' = f(t, y), where M may be singular and the index is at most one.

Everything follows from the projector Q onto the null space of M. Its part of `y` is
algebraic, and the rest differential. The index is one if M − J Q is invertible.
"""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import finite_part, inverse, matmul, matvec, safe_reciprocal
from .._tracing import is_opaque, without_gradient
from .._types import BoolLike, FlatField, Scalar
from .newton import differentiable_root

# The field and its Jacobian at one time, as functions of the state.
Tangent: TypeAlias = Callable[[Array], tuple[Float[Array, " d"], Float[Array, "d d"]]]

# The share of a component's size by which `y0` may miss the constraints.
_CONSISTENT = 1e-3
_INCONSISTENT = (
    "`y0` does not satisfy the algebraic equations of the `MassMatrixTerm`. Solve them "
    "for a consistent `y0` first, for example with `optimistix.root_find`."
)
_HIGHER_INDEX = (
    "At `y0`, the algebraic equations of the `MassMatrixTerm` do not determine the "
    "algebraic variables. If the index of the DAE is above 1, differentiate "
    "those equations until they do."
)


class Mass(eqx.Module):
    matrix: Float[Array, "d d"]
    algebraic: Float[Array, "d d"]

    @classmethod
    def of(cls, matrix: Float[Array, "d d"]) -> "Mass":
        # The equations may each have their own unit.
        level = matrix * _row_weights(matrix)[:, None]
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        projector = identity - matmul(jnp.linalg.pinv(level), level)
        # If M is invertible, that is only rounding.
        return cls(matrix, jnp.where(jnp.trace(projector) > 0.5, projector, 0))

    @property
    def differential(self) -> Float[Array, "d d"]:
        return jnp.eye(len(self.matrix), dtype=self.matrix.dtype) - self.algebraic

    def resolve(
        self, jacobian: Float[Array, "d d"]
    ) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """The maps from b to a differential v and an algebraic x with M v − J x = b."""
        weights = _row_weights(self.matrix)[:, None]
        coupled = weights * matmul(jacobian, self.algebraic)
        # Where the two are of one size, neither is lost in the other's rounding.
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(coupled)))
        balance = jnp.where(size > 0, safe_reciprocal(size), 1)
        both = inverse(weights * self.matrix - balance * coupled) * weights.T
        return matmul(self.differential, both), balance * matmul(self.algebraic, both)

    def slope(
        self,
        field: FlatField,
        t: Scalar,
        y: Float[Array, "1 d"],
        jacobian: Float[Array, "d d"],
        dt: Scalar,
    ) -> Float[Array, " d"]:
        """y', from the differentiated constraints. The field reaches to t + dt."""
        if is_opaque(field, t, y):
            h = (dt * jnp.finfo(y.dtype).eps ** (1 / 3)).astype(t.dtype)
            value, near, far = (field(t + k * h, y) for k in range(3))
            drift = (4 * near - 3 * value - far) / (2 * h.astype(y.dtype))
        else:
            value, drift = jax.jvp(lambda t: field(t, y), (t,), (jnp.ones_like(t),))
        jacobian = finite_part(jacobian)
        to_differential, to_algebraic = self.resolve(jacobian)
        slope = matvec(to_differential, value)
        return slope + matvec(
            to_algebraic, matvec(jacobian, slope) + finite_part(drift)
        )

    def make_consistent(
        self, tangent: Tangent, y: Float[Array, " d"]
    ) -> Float[Array, " d"]:
        """`y` with its algebraic part solved for, or NaN if that fails."""
        _, to_algebraic = self._constraints(tangent, y)
        return self._solve_algebraic(tangent, y, to_algebraic)

    def checked(
        self,
        tangent: Tangent,
        y: Float[Array, " d"],
        is_start: BoolLike = True,
    ) -> Float[Array, " d"]:
        """`make_consistent`. At the start of a solve, it may only mend rounding."""
        value, to_algebraic = self._constraints(tangent, y)
        mended = self._solve_algebraic(tangent, y, to_algebraic)
        # What is not finite is for the solve to report, in its result.
        is_start = jnp.all(jnp.isfinite(value) & jnp.isfinite(y)) & is_start
        # A component that should be zero has no size of its own.
        eps = jnp.finfo(y.dtype).eps
        floor = eps**0.4 * jnp.max(jnp.abs(y)) + 100 * eps
        near = jnp.abs(mended - y) <= _CONSISTENT * jnp.abs(y) + floor
        determined = jnp.all(jnp.isfinite(to_algebraic))
        mended = eqx.error_if(mended, is_start & ~determined, _HIGHER_INDEX)
        return eqx.error_if(mended, is_start & ~jnp.all(near), _INCONSISTENT)

    def _constraints(
        self, tangent: Tangent, y: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The field at `y`, and the map from it to a change in the algebraic part."""
        value, jacobian = without_gradient(lambda: tangent(y))
        return value, self.resolve(finite_part(jacobian))[1]

    def _solve_algebraic(
        self, tangent: Tangent, y: Float[Array, " d"], to_algebraic: Float[Array, "d d"]
    ) -> Float[Array, " d"]:
        def linearise(x: Array) -> tuple[Array, Array]:
            value, jacobian = tangent(x)
            residual = matvec(self.differential, x - y) - matvec(to_algebraic, value)
            return residual, self.differential - matmul(
                to_algebraic, finite_part(jacobian)
            )

        return differentiable_root(
            lambda x: linearise(x)[0], linearise, y, if_failed=jnp.nan
        )[0]


def _row_weights(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    return jnp.where(peaks > 0, safe_reciprocal(peaks), 1)
