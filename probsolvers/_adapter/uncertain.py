"""A Gaussian input, as a user gives it."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_array, is_traced
from .._linalg import matmul, safe_reciprocal, safe_sqrt
from .._tracing import all_finite
from .flattening import Flattening, broadcast_like, flatten_std

BAD_STD = "`Uncertain`'s `std` must be finite and not negative"
BAD_COV = "`Uncertain`'s `cov` must be finite, symmetric and positive semi-definite"
NOT_A_NUMBER = (
    "An `Uncertain` is a distribution, and cannot be used as a number. Put it in the "
    "`y0` or `args` of `probsolve` or `assimilate`. `diffeqsolve` takes only its "
    "`mean`."
)


class Uncertain(eqx.Module):
    """A Gaussian in the place of `y0`, `args`, or a part of either.

    The field sees plain numbers. Two `Uncertain`s are independent of each other.

    **Arguments:**

    - `mean`: a number, an array or a pytree of them.
    - `std`: for independent entries. It is a number, or a pytree like `mean` whose
        leaves broadcast. The two parts of a complex entry each get half its variance.
    - `cov`: in the place of `std`, a positive semi-definite matrix over the flattened
        `mean`, in the order of `jax.tree.leaves`.
    """

    mean: PyTree
    _std: PyTree
    _cov: Float[Array, "size size"] | None

    def __init__(
        self,
        mean: PyTree,
        *,
        std: PyTree = None,
        cov: Float[ArrayLike, "size size"] | None = None,
    ):
        if (std is None) == (cov is None):
            raise TypeError("`Uncertain` needs either `std` or `cov`, and not both.")
        if holds_uncertain(mean):
            raise TypeError("`Uncertain`'s `mean` must not hold another `Uncertain`.")
        # What is known stays so under `jit`, and its error comes at once.
        with jax.ensure_compile_time_eval():
            self.mean = jax.tree.map(_as_floats, mean)
            numbers = eqx.filter(self.mean, eqx.is_inexact_array)
            if not any(x.size for x in jax.tree.leaves(numbers)):
                raise TypeError(f"`Uncertain`'s `mean` needs a number, got {mean!r}.")
            flattening = Flattening.of(numbers)
            self._std = None if std is None else _as_std(std, numbers, flattening)
            self._cov = None if cov is None else _as_cov(cov, flattening)
            if any(map(is_traced, jax.tree.leaves((self._std, self._cov)))):
                return
            if cov is None and not all_finite(_std_vector(self._std, numbers)):
                raise ValueError(f"{BAD_STD}, got {std}.")
            if cov is not None and not all_finite(self._factor()):
                raise ValueError(f"{BAD_COV}, got {cov}.")

    @property
    def std(self) -> PyTree:
        """The standard deviation of each entry, as a pytree like `mean`."""
        if self._cov is None:
            return self._std
        std = safe_sqrt(jnp.diagonal(self._cov))
        return Flattening.of(self._numbers).unravel_std(std[None])

    @property
    def cov(self) -> Float[Array, "size size"]:
        """The covariance of the flattened `mean`."""
        return jnp.square(self._factor()) if self._cov is None else self._cov

    @property
    def _numbers(self) -> PyTree:
        return eqx.filter(self.mean, eqx.is_inexact_array)

    def _factor(self) -> Float[Array, "size size"]:
        """Of `cov`. It holds NaN if that is no covariance."""
        if self._cov is None:
            return jnp.diag(_std_vector(self._std, self._numbers))
        return _cholesky(self._cov)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NOT_A_NUMBER)

    # This is all that we see of a `diffeqsolve` with one of Diffrax's solvers.
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = _refuse
    __getitem__ = __iter__ = __float__ = _refuse


def is_uncertain(node: object) -> bool:
    return isinstance(node, Uncertain)


def holds_uncertain(tree: PyTree) -> bool:
    return any(map(is_uncertain, jax.tree.leaves(tree, is_leaf=is_uncertain)))


def _as_floats(leaf: Any) -> Any:
    """Other leaves, such as a network's activation, stay as they are."""
    if not eqx.is_array_like(leaf):
        return leaf
    array = jnp.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.integer):
        return array.astype(float)
    return array if eqx.is_inexact_array(array) else leaf


def _as_std(std: PyTree, numbers: PyTree, flattening: Flattening) -> PyTree:
    try:
        return broadcast_like(std, numbers, flattening.dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`Uncertain`'s `std` must be a real number, or a pytree whose leaves "
            f"broadcast to {eqx.tree_pformat(numbers)}, got {eqx.tree_pformat(std)}."
        ) from error


def _as_cov(cov: Any, flattening: Flattening) -> Float[Array, "size size"]:
    matrix, size = (
        as_array(cov, "`Uncertain`'s `cov` must be a matrix"),
        flattening.size,
    )
    matrix = matrix.reshape(1, 1) if matrix.size == size == 1 else matrix
    if matrix.shape != (size, size) or jnp.iscomplexobj(matrix):
        raise ValueError(
            f"`Uncertain`'s `cov` must be a real matrix of shape {(size, size)}, for a "
            f"`mean` of {size} real numbers, got {eqx.tree_pformat(matrix)}. For "
            "independent entries, pass `std`."
        )
    return matrix.astype(flattening.dtype)


def _std_vector(std: PyTree, numbers: PyTree) -> Float[Array, " size"]:
    rows = jax.tree.map(lambda x: x[None], std)
    (vector,) = flatten_std(rows, numbers)
    return jnp.where(vector >= 0, vector, jnp.nan)


def _cholesky(cov: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Of the correlations, plus a few roundings so that they may be singular."""
    std, eps = safe_sqrt(jnp.diagonal(cov)), jnp.finfo(cov.dtype).eps
    rates, identity = safe_reciprocal(std), jnp.eye(len(cov), dtype=bool)
    diagonal = 1 + 4 * len(cov) * eps
    correlation = jnp.where(identity, diagonal, cov * rates[:, None] * rates[None])
    factor = std[:, None] * jnp.linalg.cholesky(correlation)
    gap = jnp.abs(matmul(factor, factor.T) - cov)
    return jnp.where(jnp.all(gap <= eps**0.5 * jnp.outer(std, std)), factor, jnp.nan)
