import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from .._taylor import by_collocation, by_jet, by_nested_jvp
from .._tracing import call_if_finite, is_opaque, primitive_names, replace_where
from .._types import FirstOrderField

# Above this, nested forward mode compiles more slowly than the alternatives.
_MAX_NESTED_DEGREE = 4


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

    It uses forward mode up to 4 derivatives, and Taylor mode above. It works for every
    field that Diffrax's explicit solvers take, even if the derivatives turn out to be
    infinite at the start.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        if degree == 1 or is_opaque(field, jnp.zeros((), y0.dtype), y0):
            return by_collocation(field, y0, degree)
        expand = by_nested_jvp if degree <= _MAX_NESTED_DEGREE else by_jet
        try:
            traced = _trace(expand, field, y0, degree, "AutomaticInit")
        except ValueError:
            return by_collocation(field, y0, degree)
        exact, finite = call_if_finite(traced, y0)
        # Nearly every solve compiles this and never runs it, so leave out the search.
        return replace_where(
            ~finite, lambda: by_collocation(field, y0, degree, search=False), exact
        )


class ForwardModeInit(AbstractInitialisation):
    """Exact derivatives by nested `jax.jvp`. The cost doubles with each derivative."""

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        traced = _trace(by_nested_jvp, field, y0, degree, "ForwardModeInit")
        return call_if_finite(traced, y0)[0]


class TaylorModeInit(AbstractInitialisation):
    """Exact derivatives by `jax.experimental.jet`, for high orders.

    Many operations have no Taylor rule, among them `relu` and `lax.cond`.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        traced = _trace(by_jet, field, y0, degree, "TaylorModeInit")
        return call_if_finite(traced, y0)[0]


class RungeKuttaInit(AbstractInitialisation):
    """Derivatives from a collocation step inside the first step.

    It keeps the solver's order, and needs no derivative of the field.
    """

    def taylor_coefficients(
        self, field: FirstOrderField, y0: Float[Array, " size"], degree: int
    ) -> Float[Array, "degree+1 size"]:
        return by_collocation(field, y0, degree)


def _trace(
    expand: Callable, field: FirstOrderField, y0: Array, degree: int, name: str
) -> ClosedJaxpr:
    message = (
        f"`initialisation={name}()` cannot differentiate this vector field. Use "
        "`AutomaticInit()` or `RungeKuttaInit()`."
    )
    try:
        traced = jax.make_jaxpr(lambda y: expand(field, y, degree))(y0)
    except Exception as error:  # A missing rule surfaces as almost any exception.
        raise ValueError(message) from error
    if "custom_lin" in primitive_names(traced):
        raise ValueError(message)
    return traced
