"""Checks and flattens the arguments of `log_likelihood`."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import flatten_series
from .._linalg import matmul

_NAN = complex(np.nan, np.nan)


def check_data(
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


def check_noise(
    noise_std: PyTree, like: PyTree, dtype: np.dtype
) -> Float[Array, "times size"]:
    """`noise_std`, broadcast to the shapes of `like` and flattened."""
    leaves, treedef = jax.tree.flatten(like)
    try:
        if eqx.is_array_like(noise_std):
            parts = [noise_std] * len(leaves)
        else:
            parts = treedef.flatten_up_to(noise_std)
        parts = [
            jnp.broadcast_to(jnp.asarray(part, dtype), leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`noise_std` must be a number, or a pytree like `data` whose leaves "
            f"broadcast to {eqx.tree_pformat(like)}, got {eqx.tree_pformat(noise_std)}."
        ) from error
    parts = [
        jnp.stack([part * 0.5**0.5] * 2, axis=-1) if jnp.iscomplexobj(leaf) else part
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return flatten_series(parts, dtype)


def observation_matrix(
    observe: Callable[[Float[Array, " size"]], PyTree],
    states: Float[Array, "times size"],
) -> Float[Array, "outputs size"]:
    """The matrix of `observe`, which must be affine at least on `states`."""

    def flat(state: Array) -> Array:
        series = jax.tree.map(lambda x: jnp.asarray(x)[None], observe(state))
        return flatten_series(series, state.dtype)[0]

    origin = jnp.zeros_like(states[0])
    matrix, offset = jax.jacrev(flat)(origin), flat(origin)[None]
    gap = jax.vmap(flat)(states) - offset - matmul(states, matrix.T)
    size = jnp.abs(offset) + matmul(jnp.abs(states), jnp.abs(matrix.T))
    linear = jnp.abs(gap) <= jnp.finfo(states.dtype).eps ** 0.5 * size
    return eqx.error_if(
        matrix,
        ~linear,
        "`observe` must be a linear function of the state. Transform the data instead, "
        "or solve the ODE for the transformed state.",
    )
