from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
RealLike: TypeAlias = int | float | Array | np.ndarray
BoolLike: TypeAlias = bool | Array | np.ndarray

FirstOrderField: TypeAlias = Callable[
    [Scalar, Float[Array, " size"]], Float[Array, " size"]
]
UserFunction: TypeAlias = Callable[[Any, PyTree, Any], PyTree]


class FlatField(Protocol):
    """An ODE in forward time, over a flat state.

    The state has one row for each derivative below the order of the ODE: `y` alone,
    or `u` and `u'`.
    """

    def __call__(
        self, t: Scalar, state: Float[Array, "order d"], /
    ) -> Float[Array, " d"]:
        """The next derivative."""
        ...

    def user_jacobian(
        self, fn: UserFunction, t: Scalar, state: Float[Array, "order d"], /
    ) -> Float[Array, "d order d"]:
        """The Jacobian of this field, from the user's `fn(t, y, args)`."""
        ...

    def user_diagonal(
        self, fn: UserFunction, t: Scalar, state: Float[Array, "order d"], /
    ) -> Float[Array, "order d"]:
        """The diagonal of that Jacobian, from the user's `fn(t, y, args)`."""
        ...
