"""A user's Jacobian, which is used only where it is right."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import finite_part, matvec
from .._tracing import replace_where, stop_gradient, traces
from .._types import FlatField, Scalar
from .jacobian import AbstractJacobian, ForwardJacobian, ReverseJacobian
from .linear import patterns


class CheckedJacobian(AbstractJacobian):
    """Where `given` is not the field's derivative, JAX's takes its place.

    A wrong matrix would give wrong gradients, and can hide a slow mode from Newton's
    method and from the error estimate. If JAX has no derivative, `given` stands.
    """

    given: AbstractJacobian

    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        value, matrix = self.given.matrix(field, t, state)
        exact = _automatic(field, t, state)
        if exact is None:
            return value, matrix

        def mended() -> Float[Array, "d order d"]:
            found = exact.matrix(field, t, state)[1]
            return jnp.where(jnp.isfinite(found), found, matrix)

        # A component at zero has no size, so it must not share a sum with the others.
        sizes = stop_gradient(
            jnp.stack([jnp.abs(state), jnp.where(state == 0, 1, 0.0)])
        )
        moves = patterns(2, state) * sizes.astype(state.dtype)
        flat = finite_part(matrix).reshape(len(matrix), -1)

        def differs(move: Array) -> Array:
            if isinstance(exact, ForwardJacobian):
                _, product = jax.jvp(lambda x: field(t, x), (state,), (move,))
            else:
                found = exact.matrix(field, t, state)[1].reshape(flat.shape)
                product = matvec(found, move.ravel())
            gap = jnp.abs(product - matvec(flat, move.ravel()))
            terms = matvec(jnp.abs(flat), jnp.abs(move).ravel())
            return jnp.any(gap > jnp.finfo(gap.dtype).eps ** 0.75 * terms)

        return value, replace_where(jnp.any(jax.vmap(differs)(moves)), mended, matrix)

    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        value, matrix = self.matrix(field, t, state)
        return value, jnp.diagonal(matrix, axis1=0, axis2=2)


def checked(jacobian: AbstractJacobian) -> AbstractJacobian:
    is_automatic = isinstance(jacobian, ForwardJacobian | ReverseJacobian)
    return jacobian if is_automatic else CheckedJacobian(jacobian)


def _automatic(
    field: FlatField, t: Scalar, state: Float[Array, "order d"]
) -> AbstractJacobian | None:
    for kind in (ForwardJacobian(), ReverseJacobian()):
        if traces(lambda x, kind=kind: kind.matrix(field, t, x), state):
            return kind
    return None
