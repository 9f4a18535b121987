"""Checks and conversions of what the randomised solvers are given."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .._types import Scalar

BAD_SCALE = "`scale` must be one finite number that is not negative"


def key_parts(key: Any) -> tuple[UInt32[Array, " words"], Any]:
    """The data of a typed or a raw key, and the generator that it is for."""
    message = "`key` must be a JAX random key, as in `key=jax.random.key(0)`, got {}."
    if not eqx.is_array(key):
        raise TypeError(message.format(repr(key)))
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        try:
            key = jax.random.wrap_key_data(key)
        except TypeError as error:
            raise TypeError(message.format(eqx.tree_pformat(key))) from error
    if key.shape != ():
        raise ValueError(
            f"`key` must be one key, got a batch of shape {key.shape}. For an "
            "ensemble, use `probsolve`, or build the solver inside `jax.vmap`."
        )
    return jax.random.key_data(key), jax.random.key_impl(key)


def as_scale(scale: Any) -> Scalar:
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(scale)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{BAD_SCALE}, got {scale!r}.") from error
    if array.ndim or jnp.iscomplexobj(array):
        raise ValueError(f"{BAD_SCALE}, got {eqx.tree_pformat(array)}.")
    is_traced = isinstance(array, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
    if not is_traced and not 0 <= np.asarray(array) < np.inf:
        raise ValueError(f"{BAD_SCALE}, got {scale}.")
    # One dtype however it was written, so that a new value recompiles nothing.
    return array.astype(jnp.result_type(float))
