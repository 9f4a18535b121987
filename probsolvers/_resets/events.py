"""Events in the step that begins with a reset."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._adapter.caller import Call
from .._types import Flag, Scalar


def hides_event(call: Call, points: list[tuple[Scalar, PyTree]], args: Any) -> Flag:
    """Whether a condition's sign changes at the reset, and back by the step's end.

    Diffrax compares only the first and the last of these three times and states.
    """
    hides, keywords = jnp.asarray(False), call.event_keywords
    for fn in jax.tree.leaves(call.event and call.event.cond_fn, is_leaf=callable):
        values = jnp.stack([fn(t, y, args, **keywords) for t, y in points])
        if jnp.issubdtype(values.dtype, jnp.floating):
            before, after, end = values > 0
            hides = hides | ((before != after) & (after != end))
    return hides
