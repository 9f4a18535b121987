"""Measurements of the state, checked and flattened."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._adapter.flattening import (
    broadcast_like,
    flatten_series,
    flatten_std,
)
from .._linalg import hypot
from .._types import Flag, Scalar
from .observable import Linear

_NAN = complex(np.nan, np.nan)


class Data(eqx.Module):
    """`residual` is the state's deviation, through `linear`, plus independent noise."""

    # It is zero where the data are not `present`.
    residual: Float[Array, "times m"]
    noise_std: Float[Array, "times m"]
    present: Bool[Array, "times m"]
    linear: Linear | None


class Measured(eqx.Module):
    """A user's data, flattened."""

    # Both are zero where the data are not `given`.
    values: Float[Array, "times m"]
    noise_std: Float[Array, "times m"]
    given: Bool[Array, "times m"]

    @classmethod
    def of(cls, data: PyTree, noise_std: PyTree, like: PyTree, dtype: np.dtype) -> Self:
        """`like` has the shapes and dtypes of the series that was measured."""
        values = _flat_data(data, like, dtype)
        noise, given = _flat_noise(noise_std, like, dtype), ~jnp.isnan(values)
        noise = eqx.error_if(
            noise,
            given & ~(jnp.isfinite(noise) & (noise >= 0)),
            "`noise_std` must be finite and not negative. Train its logarithm.",
        )
        values = eqx.error_if(
            values,
            jnp.isinf(values),
            "`data` holds an infinity. Mark missing values with NaN.",
        )
        return cls(jnp.where(given, values, 0), jnp.where(given, noise, 0), given)

    def merged(self, other: Self) -> tuple[Self, Scalar]:
        """Data that say as much as both, and the log likelihood that they leave out."""
        both = self.given & other.given
        own, others = self.noise_std, other.noise_std
        total = jnp.where(both, hypot(own, others), 1)
        gap, share = (other.values - self.values) / total, own / total
        values = self.values + jnp.where(both, share * own * gap, other.values)
        noise = jnp.where(both, share * others, own + others)
        log_peak = jnp.where(both, -jnp.log(2 * jnp.pi) / 2 - jnp.log(total), 0)
        rest = total_log_density(log_peak, jnp.where(both, gap, 0))
        return type(self)(values, noise, self.given | other.given), rest

    def compare(
        self,
        predicted: Float[Array, "times m"],
        valid: Bool[Array, "times #m"],
        linear: Linear | None,
    ) -> tuple[Data, Flag]:
        """The data whose prediction is `valid`, and whether any others were given."""
        present = self.given & valid
        residual = jnp.where(present, self.values - predicted, 0)
        lost = jnp.any(self.given & ~present)
        return Data(residual, self.noise_std, present, linear), lost


def traced_numbers(tree: PyTree) -> PyTree:
    """Under `filter_jit` a number is static, so a new one would compile anew."""
    return jax.tree.map(
        lambda x: np.asarray(x, float) if isinstance(x, int | float) else x, tree
    )


def total_log_density(log_peak: Array, whitened: Array) -> Scalar:
    """Of independent residuals, from their densities at zero."""
    return eqx.error_if(
        jnp.sum(log_peak) - jnp.sum(jnp.square(whitened)) / 2,
        log_peak == jnp.inf,
        "`noise_std` is zero where the solution is known exactly, as at `t0`, so "
        "the data have no density. Pass a positive `noise_std`.",
    )


def _flat_data(
    data: PyTree, like: PyTree, dtype: np.dtype
) -> Float[Array, "times size"]:
    """`data`, flattened. It must have the structure and shapes of `like`."""
    treedef = jax.tree.structure(like)
    try:
        with jax.numpy_dtype_promotion("standard"):
            leaves = [jnp.asarray(leaf) for leaf in treedef.flatten_up_to(data)]
    except (TypeError, ValueError):
        leaves = []
    if [x.shape for x in leaves] != [x.shape for x in jax.tree.leaves(like)]:
        raise ValueError(
            f"`data` must have one row for each time, like {eqx.tree_pformat(like)}, "
            f"got {eqx.tree_pformat(data)}. Mark missing values with NaN, or pass "
            "`observe` if the data are a function of the state."
        )
    return flatten_series(list(map(_of_its_kind, leaves, jax.tree.leaves(like))), dtype)


def _of_its_kind(data: Array, like: Array) -> Array:
    """Complex if `like` is. A NaN in either part then marks both as missing."""
    if jnp.iscomplexobj(like):
        return jnp.where(jnp.isnan(data), _NAN, data.astype(like.dtype))
    if jnp.iscomplexobj(data):
        raise ValueError(
            "`data` is complex where the state, or what `observe` returns, is real. "
            "Pass real `data`."
        )
    return data


def _flat_noise(
    noise_std: PyTree, like: PyTree, dtype: np.dtype
) -> Float[Array, "times size"]:
    try:
        return flatten_std(broadcast_like(noise_std, like, dtype), like)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`noise_std` must be a number, or a pytree like `data` whose leaves "
            f"broadcast to {eqx.tree_pformat(like)}, got {eqx.tree_pformat(noise_std)}."
        ) from error
