"""Checks and conversions of what the randomised solvers are given."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from .._checks import as_real_array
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


def as_scale(scale: Any) -> Scalar | None:
    if scale is None:
        return None
    array = as_real_array(scale, BAD_SCALE, max_ndim=0, valid=lambda x: x >= 0)
    # One dtype however it was written, so that a new value recompiles nothing.
    return array.astype(jnp.result_type(float))
