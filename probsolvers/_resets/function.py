"""The user's reset, on the flattened state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.flattening import Flattening
from .._types import Scalar, UserFunction


def flat_reset(
    fn: UserFunction,
    flattening: Flattening,
    t: Scalar,
    y: Float[Array, " size"],
    args: Any,
) -> Float[Array, " size"]:
    before = flattening.unravel(y[None])
    after = fn(t, before, args)
    leaves, treedef = jax.tree.flatten(after)
    shapes = tuple(map(jnp.shape, leaves))
    if treedef != flattening.treedef or shapes != flattening.shapes:
        raise ValueError(
            "The `fn` of a reset must return the whole new state, like "
            f"{eqx.tree_pformat(before)}, got {eqx.tree_pformat(after)}."
        )
    return flattening.ravel(after)[0]
