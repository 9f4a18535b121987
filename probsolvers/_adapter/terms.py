from collections.abc import Callable
from typing import Any

import diffrax
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_real_array, check_callable
from .._types import RealLike, UserFunction

_BAD_MASS = "`mass` must be finite and real: a square matrix, or its diagonal"
NO_MASS_MATRIX = (
    "A `MassMatrixTerm` must be the only term, and needs `EK1` or "
    "`ChunkedImplicitEuler` or `Radau`, with any adjoint but `BacksolveAdjoint`. If "
    "`mass` is invertible, other solvers take `ODETerm` with the field "
    "`solve(mass, fn(...))`."
)


class SecondOrderTerm(diffrax.AbstractTerm):
    """The ODE u'' = fn(t, u, du, args), with the state `y = (u, du)`.

    Any Diffrax solver sees the first-order system. The filters model `u` alone, which
    halves their state, and needs `num_derivatives` of at least 2.

    **Arguments:**

    - `fn`: `fn(t, u, du, args)` gives the acceleration, a pytree like `u`.

    A filter's order is then `num_derivatives` − 1. `AnalyticJacobian` gives the matrix
    of the first-order system. `AnalyticDiagonal` gives a pair: the derivative of each
    acceleration by its own `u`, and by its own `du`.
    """

    fn: Callable[[Any, PyTree, PyTree, Any], PyTree]

    def __check_init__(self) -> None:
        check_callable(self.fn, "t, u, du, args")

    def vf(self, t: RealLike, y: PyTree, args: Any) -> PyTree:
        if not (isinstance(y, tuple) and len(y) == 2 and _alike(*y)):
            raise ValueError(
                "`SecondOrderTerm` needs `y0=(u0, du0)`: a tuple of two pytrees with "
                "the same structure and shapes."
            )
        return self._first_order().vf(t, y, args)

    def contr(self, t0: RealLike, t1: RealLike, **kwargs: Any) -> RealLike:
        return self._first_order().contr(t0, t1, **kwargs)

    def prod(self, vf: PyTree, control: RealLike) -> PyTree:
        return self._first_order().prod(vf, control)

    def _first_order(self) -> diffrax.ODETerm:
        def system(t: RealLike, y: PyTree, args: Any) -> PyTree:
            u, du = y
            acceleration = self.fn(t, u, du, args)
            if jax.tree.structure(acceleration) != jax.tree.structure(u):
                raise ValueError(
                    "The `fn` of a `SecondOrderTerm` must return the acceleration "
                    "alone, as a pytree like `u`."
                )
            return jax.tree.unflatten(
                jax.tree.structure(y), jax.tree.leaves((du, acceleration))
            )

        return diffrax.ODETerm(system)


class MassMatrixTerm(diffrax.AbstractTerm):
    """The equation `mass` y' = fn(t, y, args).

    It is for `Radau`, `ChunkedImplicitEuler` and `EK1`, and every other solver refuses
    it. A singular `mass` makes it a differential-algebraic equation. Its index must be
    1. The algebraic variables in `y0` are a guess, from which the solver finds them.

    **Arguments:**

    - `fn`: `fn(t, y, args)` gives the right-hand side, a pytree like `y`.
    - `mass`: a constant square matrix over the flattened state, or a vector for a
        diagonal one. Gradients reach it, for changes that keep its rank.

    The algebraic variables are those in the null space of `mass`. They are solved for
    again at a jump that you announce, and gradients follow the constraints.
    The rank of `mass` does not depend on the units of its rows and columns. So a tiny
    entry is not taken for zero: only exact zeros and cancellation lower the rank.

    `probsolve`, `assimilate` and `solve_on_grid` never show the guess. `diffeqsolve`
    reads `y0` before the solver does: `SaveAt(t0=True)` repeats it, so use
    `SaveAt(ts=...)`. It raises if the guess would decide an event, or if `t0 == t1`.
    """

    fn: UserFunction
    mass: Float[Array, "..."]

    def __init__(self, fn: UserFunction, mass: Float[ArrayLike, "..."]):
        check_callable(fn)
        self.fn = fn
        self.mass = as_real_array(mass, _BAD_MASS, max_ndim=2)

    def vf(self, t: RealLike, y: PyTree, args: Any) -> PyTree:
        """The right-hand side, which is not y'."""
        return diffrax.ODETerm(self.fn).vf(t, y, args)

    def contr(self, t0: RealLike, t1: RealLike, **kwargs: Any) -> RealLike:
        return t1 - t0

    def prod(self, vf: PyTree, control: RealLike) -> PyTree:
        # Any solver that takes `vf` for y' comes through here.
        raise ValueError(NO_MASS_MATRIX)


def _alike(u: PyTree, du: PyTree) -> bool:
    shapes = [[jax.numpy.shape(x) for x in jax.tree.leaves(part)] for part in (u, du)]
    return jax.tree.structure(u) == jax.tree.structure(du) and shapes[0] == shapes[1]
