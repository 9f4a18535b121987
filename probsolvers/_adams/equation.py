"""The equation of one Adams–Moulton step, and its Gaussian approximation."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._implicit.jacobian import AbstractJacobian
from .._implicit.newton import differentiable_root
from .._linalg import finite_part, matmul, matvec
from .._types import Scalar
from .step import Step, result_of

_MAX_PLAIN_DETERMINANT = 20


class Expansion(eqx.Module):
    """The distribution of a step's increment, were its equation linear."""

    mean: Float[Array, " d"]
    # The residual's Jacobian, its inverse, and a factor of the residual's covariance.
    matrix: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    residual_factor: Float[Array, "d d"]

    def transform(self, white: Float[Array, " d"]) -> Float[Array, " d"]:
        """The increment that belongs to a standard normal vector."""
        return self.mean + matvec(self.inverse, matvec(self.residual_factor, white))

    def std(self) -> Float[Array, " d"]:
        return row_norms(matmul(self.inverse, self.residual_factor))


def row_norms(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    peak = jnp.max(jnp.abs(matrix)) + jnp.finfo(matrix.dtype).tiny
    return peak * jnp.sqrt(jnp.sum(jnp.square(matrix / peak), axis=1))


class Equation(eqx.Module):
    """`increment = known + gain * f(t1, y + increment)`, over the flattened state."""

    step: Step
    jacobian: AbstractJacobian
    known: Float[Array, " d"]
    gain: Scalar

    def residual(self, increment: Float[Array, " d"]) -> Float[Array, " d"]:
        slope = self.step.slope(self.step.t1, increment)
        return increment - self.known - self.gain * slope

    def linearise(
        self, increment: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The residual, and the Jacobian of the field."""
        slope, jacobian = self.step.linearise(self.jacobian, self.step.t1, increment)
        return increment - self.known - self.gain * slope, jacobian

    def matrix(self, jacobian: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """The Jacobian of the residual, from that of the field."""
        return jnp.eye(len(jacobian), dtype=jacobian.dtype) - self.gain * jacobian

    def solve(
        self, target: Float[Array, " d"] | float, guess: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], diffrax.RESULTS]:
        """The increment whose residual is `target`, and whether Newton found it."""

        def linearise(increment: Array) -> tuple[Array, Array]:
            residual, jacobian = self.linearise(increment)
            return residual - target, self.matrix(finite_part(jacobian))

        # A controller may yet reject a failed step, which must then leave no NaN.
        increment, root = differentiable_root(
            lambda x: self.residual(x) - target,
            linearise,
            guess,
            if_failed=guess,
            offset=self.step.y,
        )
        return increment, result_of(root)


def signed_log_determinant(matrix: Float[Array, "d d"]) -> tuple[Scalar, Scalar]:
    """As `slogdet`, with no gradient, and with no library call for a small matrix."""
    matrix = jax.lax.stop_gradient(matrix)
    size = len(matrix)
    if size > _MAX_PLAIN_DETERMINANT:
        sign, logarithm = jnp.linalg.slogdet(matrix)
        return sign, logarithm
    if size <= 2:
        value = matrix[0, 0] if size == 1 else jnp.linalg.det(matrix)
        return jnp.sign(value), jnp.log(jnp.abs(value))
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(carry: tuple[Array, ...], index: Array) -> tuple[tuple, None]:
        matrix, sign, logarithm = carry
        candidates = jnp.where(rows[:, 0] >= index, jnp.abs(matrix[:, index]), -1)
        best = jax.lax.argmax(candidates, 0, jnp.int32)
        pivot_row = jnp.sum(jnp.where(rows == best, matrix, 0), axis=0)
        matrix = jnp.where(rows == best, matrix[index][None], matrix)
        pivot = pivot_row[index]
        matrix = matrix - (matrix[:, index] / pivot)[:, None] * pivot_row[None]
        sign = jnp.where(best == index, sign, -sign) * jnp.sign(pivot)
        return (matrix, sign, logarithm + jnp.log(jnp.abs(pivot))), None

    one = jnp.ones((), matrix.dtype)
    (_, sign, logarithm), _ = jax.lax.scan(
        eliminate, (matrix, one, 0 * one), rows[:, 0]
    )
    return sign, logarithm
