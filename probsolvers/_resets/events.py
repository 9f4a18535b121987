"""Events in the step that begins with a reset."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._adapter.caller import solve_argument
from .._types import Flag, Scalar

_KEYWORDS = "terms solver t0 t1 dt0 saveat stepsize_controller max_steps".split()


def hides_event(points: list[tuple[Scalar, PyTree]], args: Any) -> Flag:
    """Whether a condition's sign changes at the reset, and back by the step's end.

    Diffrax compares only the first and the last of these three times and states.
    """
    keywords = {name: solve_argument(name) for name in _KEYWORDS}
    hides = jnp.asarray(False)
    for fn in jax.tree.leaves(solve_argument("event").cond_fn, is_leaf=callable):
        values = jnp.stack([fn(t, y, args, **keywords) for t, y in points])
        if jnp.issubdtype(values.dtype, jnp.floating):
            before, after, end = values > 0
            hides = hides | ((before != after) & (after != end))
    return hides
