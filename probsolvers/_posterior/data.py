"""Measurements of the state, checked and flattened."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._adapter.flattening import (
    Flattening,
    broadcast_like,
    flatten_series,
    flatten_std,
)
from .._linalg import matmul
from .._types import Flag, Scalar

T = TypeVar("T")

_NAN = complex(np.nan, np.nan)
_NOT_AFFINE = (
    "`observe` must be a linear function of the state. Transform the data instead, "
    "or solve the ODE for the transformed state."
)


class Data(eqx.Module):
    """`values` are `mixing @ state`, or else the state, plus independent noise."""

    # Less the offset of an affine `observe`, and zero where they are missing.
    values: Float[Array, "times m"]
    noise_std: Float[Array, "times m"]
    present: Bool[Array, "times m"]
    mixing: Float[Array, "m size"] | None

    @classmethod
    def of(
        cls,
        data: PyTree,
        noise_std: PyTree,
        observe: Callable[[PyTree], PyTree] | None,
        flattening: Flattening,
        states: Float[Array, "times size"],
        reached: Bool[Array, " times"],
    ) -> tuple["Data", Flag]:
        """Those at the times `reached`, and whether any were given at the others.

        `observe` is checked to be affine on the `states`.
        """
        if observe is not None and not callable(observe):
            raise TypeError(
                "`observe` must be a function of the state. For a matrix, pass "
                "`observe=lambda y: matrix @ y`."
            )
        like, mixing, offset = flattening.unravel(states[:, None]), None, 0
        if observe is not None:
            like = jax.vmap(observe)(like)
            affine, is_wrong = _affine_map(observe, flattening, states)
            mixing, offset = eqx.error_if(affine, is_wrong, _NOT_AFFINE)
        values = _flat_data(data, like, flattening.dtype)
        noise = _flat_noise(noise_std, like, flattening.dtype)
        given = ~jnp.isnan(values)
        present = given & reached[:, None]
        noise = eqx.error_if(
            noise,
            present & ~(jnp.isfinite(noise) & (noise >= 0)),
            "`noise_std` must be finite and not negative. Train its logarithm.",
        )
        values = eqx.error_if(
            values,
            present & jnp.isinf(values),
            "`data` holds an infinity. Mark missing values with NaN.",
        )
        values = jnp.where(present, values - offset, 0)
        return cls(values, noise, present, mixing), jnp.any(given & ~present)

    def residual(self, states: Float[Array, "times size"]) -> Float[Array, "times m"]:
        mixing = self.mixing
        return self.values - (states if mixing is None else matmul(states, mixing.T))


def if_affine(
    value: T,
    observe: Callable[[PyTree], PyTree],
    flattening: Flattening,
    states: Float[Array, "times size"],
) -> T:
    """`value`, or an error unless `observe` is affine on the `states`."""
    return eqx.error_if(value, _affine_map(observe, flattening, states)[1], _NOT_AFFINE)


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


def _affine_map(
    observe: Callable[[PyTree], PyTree],
    flattening: Flattening,
    states: Float[Array, "times size"],
) -> tuple[tuple[Float[Array, "m size"], Float[Array, "1 m"]], Bool[Array, "times m"]]:
    """The matrix and the offset of `observe`, and where they miss it on `states`."""

    def flat(state: Float[Array, " size"]) -> Float[Array, " m"]:
        value = observe(flattening.unravel(state[None]))
        series = jax.tree.map(lambda x: jnp.asarray(x)[None], value)
        return flatten_series(series, state.dtype)[0]

    origin = jnp.zeros_like(states[0])
    matrix, offset = jax.jacrev(flat)(origin), flat(origin)[None]
    gap = jax.vmap(flat)(states) - offset - matmul(states, matrix.T)
    size = jnp.abs(offset) + matmul(jnp.abs(states), jnp.abs(matrix.T))
    return (matrix, offset), ~(
        jnp.abs(gap) <= jnp.finfo(states.dtype).eps ** 0.5 * size
    )
