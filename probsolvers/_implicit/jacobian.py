import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import check_callable, check_part
from .._linalg import finite_part, matvec
from .._tracing import traces
from .._types import FlatField, Scalar, UserFunction

# How many Jacobian–vector products `diagonal` holds at once.
_BATCH_SIZE = 8


class AbstractJacobian(eqx.Module):
    """How a solver gets the Jacobian of the vector field.

    `field(t, state)` is the field in forward time. `state` has one row for each
    derivative below the order of the ODE. Both methods also return the field's value.
    """

    @abc.abstractmethod
    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        """The derivative of every output with respect to every input."""

    @abc.abstractmethod
    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        """The derivative of every output with respect to its own component."""


class ForwardJacobian(AbstractJacobian):
    """The Jacobian by forward-mode differentiation."""

    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        value, push = _linearise(field, t, state)
        basis = jnp.eye(state.size, dtype=state.dtype).reshape(-1, *state.shape)
        return value, jax.vmap(push, out_axes=1)(basis).reshape(-1, *state.shape)

    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        value, push = _linearise(field, t, state)

        def entry(unit: Array) -> Array:
            unit = unit.reshape(state.shape)
            return jnp.sum(unit * push(unit)[None])

        return value, _map_over_basis(entry, state.size, value).reshape(state.shape)


class ReverseJacobian(AbstractJacobian):
    """The Jacobian by reverse-mode differentiation, for fields with a `custom_vjp`."""

    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        value, pull = _transpose(field, t, state)
        return value, jax.vmap(pull)(jnp.eye(len(value), dtype=value.dtype))

    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        value, pull = _transpose(field, t, state)

        def entries(unit: Array) -> Array:
            return jnp.sum(unit[None] * pull(unit), axis=1)

        return value, _map_over_basis(entries, len(value), value).T


class AnalyticJacobian(AbstractJacobian):
    """A Jacobian that you supply.

    **Arguments:**

    - `fn`: `fn(t, y, args)` gives the square matrix over the flattened state, whose
        leaves are in the order of `jax.tree.leaves(y)`. For a complex state, that is
        the complex matrix if the field is holomorphic, or else the real one over the
        two parts of each number.
    """

    fn: UserFunction

    def __check_init__(self) -> None:
        check_callable(self.fn)

    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        return field(t, state), field.user_jacobian(self.fn, t, state)

    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        value, matrix = self.matrix(field, t, state)
        return value, jnp.diagonal(matrix, axis1=0, axis2=2)


class AnalyticDiagonal(AbstractJacobian):
    """The diagonal of the Jacobian, which you supply, for `DiagonalEK1`.

    **Arguments:**

    - `fn`: `fn(t, y, args)` gives a pytree like `y`.
    """

    fn: UserFunction

    def __check_init__(self) -> None:
        check_callable(self.fn)

    def matrix(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d order d"]]:
        raise ValueError(
            "`jacobian=AnalyticDiagonal(...)` gives no full matrix. Use it with "
            "`DiagonalEK1`, or pass `jacobian=AnalyticJacobian(...)`."
        )

    def diagonal(
        self, field: FlatField, t: Scalar, state: Float[Array, "order d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "order d"]]:
        return field(t, state), field.user_diagonal(self.fn, t, state)


def value_and_jacobian(
    jacobian: AbstractJacobian, field: FlatField, t: Scalar, y: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """`jacobian.matrix`, for an ODE of first order."""
    value, matrix = jacobian.matrix(field, t, y[None])
    return value, matrix[:, 0]


def jacobian_product(
    jacobian: AbstractJacobian,
    field: FlatField,
    t: Scalar,
    y: Float[Array, " d"],
    vector: Float[Array, " d"],
) -> Float[Array, " d"]:
    """In forward mode it forms no matrix."""
    if isinstance(jacobian, ForwardJacobian):
        return _linearise(field, t, y[None])[1](vector[None])
    return matvec(finite_part(value_and_jacobian(jacobian, field, t, y)[1]), vector)


def check_full_jacobian(solver: str, jacobian: object) -> None:
    check_part("jacobian", jacobian, AbstractJacobian, "AnalyticJacobian(fn)")
    if isinstance(jacobian, AnalyticDiagonal):
        raise ValueError(
            f"`{solver}` needs the full Jacobian. Pass `jacobian=AnalyticJacobian(fn)`."
        )


def _map_over_basis(
    fn: Callable[[Array], Array], size: int, value: Float[Array, " d"]
) -> Array:
    """`fn` of each unit vector of this `size`, where the field has this `value`."""

    # Without the checkpoint, reverse mode would store d vectors of size d.
    @jax.checkpoint
    def at(index: Array) -> Array:
        return fn((jnp.arange(size) == index).astype(value.dtype))

    indices = jnp.arange(size)
    if size > _BATCH_SIZE:
        # JAX 0.10 would store them too, to move them out of a loop over the steps. So
        # the indices must seem to change with the field.
        tied = (indices, jax.lax.stop_gradient(value))
        indices, _ = jax.lax.optimization_barrier(tied)
    return jax.lax.map(at, indices, batch_size=_BATCH_SIZE)


_NO_DERIVATIVE = (
    "JAX cannot differentiate the vector field in {} mode. Pass {}`jacobian="
    "AnalyticJacobian(fn)`, or use an explicit solver."
)


def _linearise(
    field: FlatField, t: Scalar, state: Array
) -> tuple[Array, Callable[[Array], Array]]:
    message = _NO_DERIVATIVE.format("forward", "`jacobian=ReverseJacobian()` or ")
    try:
        value, push = jax.linearize(lambda x: field(t, x), state)
    except (TypeError, ValueError, RuntimeError) as error:
        field(t, state)  # If the field itself fails, that is the error to show.
        raise ValueError(message) from error
    # A `custom_vjp` linearises, and fails only once that is batched or compiled.
    if not traces(jax.vmap(push), state[None]):
        raise ValueError(message)
    return value, push


def _transpose(
    field: FlatField, t: Scalar, state: Array
) -> tuple[Array, Callable[[Array], Array]]:
    try:
        value, pull = jax.vjp(lambda x: field(t, x), state)
    except (TypeError, ValueError, RuntimeError) as error:
        field(t, state)
        raise ValueError(_NO_DERIVATIVE.format("reverse", "")) from error
    return value, lambda cotangent: pull(cotangent)[0]
