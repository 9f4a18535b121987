import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing import differentiate_if_finite, is_opaque, traces
from .._types import FirstOrderField
from .taylor import by_collocation, by_jet, by_nested_jvp, checked_by_values

# Above this, nested forward mode compiles more slowly than the alternatives.
_MAX_NESTED_DEGREE = 4
_NO_DERIVATIVES = (
    "`initialisation={}()` cannot differentiate this vector field. Use "
    "`AutomaticInit()` or `RungeKuttaInit()`."
)


class AbstractInitialisation(eqx.Module):
    """How a filter finds the solution's derivatives at the start, and after a jump."""

    @abc.abstractmethod
    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        """`y⁽ᵏ⁾(0) / k!` for k up to `degree`, where y' = field(t, y) and y(0) = y0.

        Time is scaled so that the first step is [0, 1]. The field may be undefined
        beyond it.
        """


class AutomaticInit(AbstractInitialisation):
    """Exact derivatives where JAX can find them, and `RungeKuttaInit` otherwise.

    It uses forward mode up to 4 derivatives, and Taylor mode above. JAX's derivatives
    need not be the solution's, as at a kink or through `stop_gradient`. So it checks
    them against values of the field. It works for every field that Diffrax's explicit
    solvers take, even if the derivatives are infinite at the start.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        if degree == 1 or is_opaque(field, jnp.zeros((), y0.dtype), y0):
            return by_collocation(field, y0, degree)
        expand = by_nested_jvp if degree <= _MAX_NESTED_DEGREE else by_jet
        try:
            exact = _exact(expand, field, y0, degree, "AutomaticInit")
        except ValueError:
            return by_collocation(field, y0, degree)
        return checked_by_values(field, y0, exact)


class ForwardModeInit(AbstractInitialisation):
    """Exact derivatives by nested `jax.jvp`. The cost doubles with each derivative.

    It does not check them against values of the field, as `AutomaticInit` does. That
    saves a third of a small solve's compile time, and is safe for a smooth field.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        def push(dy: Array) -> Array:
            return jax.jvp(lambda y: field(jnp.zeros((), y.dtype), y), (y0,), (dy,))[1]

        # A `custom_vjp` passes `jvp`, and fails only once that is batched or compiled.
        if degree > 1 and not traces(jax.vmap(push), y0[None]):
            raise ValueError(_NO_DERIVATIVES.format("ForwardModeInit"))
        return _exact(by_nested_jvp, field, y0, degree, "ForwardModeInit")


class TaylorModeInit(AbstractInitialisation):
    """Exact derivatives by `jax.experimental.jet`, for high orders.

    Many operations have no Taylor rule, among them `relu` and `lax.cond`.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        return _exact(by_jet, field, y0, degree, "TaylorModeInit")


class RungeKuttaInit(AbstractInitialisation):
    """Derivatives from a collocation step inside the first step.

    It keeps the solver's order, and needs no derivative of the field. Rounding limits
    its higher derivatives, which costs steps at high order and on stiff problems.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        return by_collocation(field, y0, degree)


def _exact(
    expand: Callable, field: FirstOrderField, y0: Array, degree: int, name: str
) -> Float[Array, "degree+1 size"]:
    """It passes no gradient unless it is finite."""
    try:
        return differentiate_if_finite(lambda: expand(field, y0, degree))
    except Exception as error:  # A missing rule surfaces as almost any exception.
        raise ValueError(_NO_DERIVATIVES.format(name)) from error
