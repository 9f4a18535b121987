"""When a time counts as that of a reset. All times here increase along the solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._adapter.held import slack
from .._tracing import moving_with
from .._types import Scalar

# To compare with this many times is faster than to search them.
FEW = 64
AROUND = 4


def window(
    ts: Float[Array, " times"], first: Int[Array, ""], count: int
) -> Float[Array, " count"]:
    """`count` of the times from index `first`, and `inf` past the last."""
    indices = [first + i for i in range(count)]
    return jnp.stack([jnp.where(i < len(ts), ts[i], jnp.inf) for i in indices])


def first_around(ts: Float[Array, " times"], t: Scalar) -> Int[Array, ""]:
    """Where the `AROUND` times begin that hold the two on each side of `t`."""
    index = jnp.searchsorted(jax.lax.stop_gradient(ts), jax.lax.stop_gradient(t))
    return jnp.maximum(index - AROUND // 2, 0)


def around(ts: Float[Array, " times"], t: Scalar) -> Float[Array, " few"]:
    """Of the sorted `ts`, at least the two on each side of `t`."""
    return ts if len(ts) <= FEW else window(ts, first_around(ts, t), AROUND)


def latest_equal(
    resets: Float[Array, "*shape"], start: Scalar, end: Scalar
) -> Float[Array, "*shape"]:
    """The last time that counts as each reset's, in a solve from `start` to `end`.

    It stops short of `end` if a solve that resumes there would leave the reset out.
    """
    latest = resets + slack(resets, start)
    is_past = (resets < end - slack(end, jnp.zeros_like(end))) & (latest >= end)
    return jax.lax.stop_gradient(jnp.where(is_past, (resets + end) / 2, latest))


def no_later_than(
    limits: Float[Array, " resets"],
    ts: Float[Array, " times"],
    resets: Float[Array, " resets"],
    start: Scalar,
    end: Scalar,
) -> Float[Array, " times"]:
    """`ts`, with those at one of the sorted `resets` brought back to its limit."""
    reach = jnp.append(latest_equal(resets, start, end), jnp.inf)
    limit = jnp.append(limits, jnp.inf)[jnp.searchsorted(reach, ts)]
    is_late = (limit < ts) & jnp.isfinite(ts)
    moved = moving_with(jnp.where(is_late, ts, 0), jax.lax.stop_gradient(limit))
    return jnp.where(is_late, moved, ts)
