"""The equation M y' = f(t, y), where M may be singular and the index is at most one.

Everything follows from the projector Q onto the null space of M. Its part of `y` is
algebraic, and the rest differential. The index is one if M − J Q is invertible.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import finite_part, inverse, matmul, matvec, safe_reciprocal
from .._tracing import all_finite, is_opaque, without_gradient
from .._types import Flag, FlatField, Scalar
from .newton import differentiable_root

# The field and its Jacobian at one time, as functions of the state.
Tangent: TypeAlias = Callable[[Array], tuple[Float[Array, " d"], Float[Array, "d d"]]]
Maps: TypeAlias = tuple[Float[Array, "d d"], Float[Array, "d d"]]


class Consistent(eqx.Module):
    """The outcome of solving for the algebraic variables."""

    # The guess, unless they were `found`.
    y: Float[Array, " d"]
    found: Flag
    # At the guess: whether the field is finite, and the index is at most one.
    is_finite: Flag
    is_determined: Flag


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

    def resolve(self, jacobian: Float[Array, "d d"]) -> Maps:
        """The maps from b to a differential v and an algebraic x with M v − J x = b."""
        weights = _row_weights(self.matrix)[:, None]
        coupled = weights * matmul(jacobian, self.algebraic)
        # Where the two are of one size, neither is lost in the other's rounding.
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(coupled)))
        balance = jnp.where(size > 0, safe_reciprocal(size), 1)
        both = inverse(weights * self.matrix - balance * coupled) * weights.T
        return matmul(self.differential, both), balance * matmul(self.algebraic, both)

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
        value, jacobian = without_gradient(lambda: tangent(y))
        _, to_algebraic = self.resolve(finite_part(jacobian))
        is_determined = all_finite(to_algebraic)

        def linearise(x: Array) -> tuple[Array, Array]:
            value, jacobian = tangent(x)
            residual = matvec(self.differential, x - y) - matvec(to_algebraic, value)
            return residual, self.differential - matmul(
                to_algebraic, finite_part(jacobian)
            )

        mended, root = differentiable_root(
            lambda x: linearise(x)[0], linearise, y, if_failed=y
        )
        return Consistent(mended, root.converged, all_finite((y, value)), is_determined)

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


def _row_weights(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    return jnp.where(peaks > 0, safe_reciprocal(peaks), 1)
