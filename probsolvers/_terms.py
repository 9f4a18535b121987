from collections.abc import Callable
from typing import Any

import diffrax
import jax
from jaxtyping import PyTree

from ._types import RealLike


class SecondOrderTerm(diffrax.AbstractTerm):
    """The ODE u'' = fn(t, u, du, args), with the state `y = (u, du)`.

    Any Diffrax solver sees the first-order system. The filters model `u` alone, which
    halves their state, and needs `num_derivatives` of at least 2.

    **Arguments:**

    - `fn`: `fn(t, u, du, args)` gives the acceleration, a pytree like `u`.
    """

    fn: Callable[[Any, PyTree, PyTree, Any], PyTree]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"`fn` must be a function `fn(t, u, du, args)`, got {self.fn!r}."
            )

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


def _alike(u: PyTree, du: PyTree) -> bool:
    shapes = [[jax.numpy.shape(x) for x in jax.tree.leaves(part)] for part in (u, du)]
    return jax.tree.structure(u) == jax.tree.structure(du) and shapes[0] == shapes[1]
