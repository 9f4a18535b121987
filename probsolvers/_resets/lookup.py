"""Finds the resets at and within a step, among times in any order.

Many times are read in short blocks. Whole arrays would cost their length at each step.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._adapter.held import slack
from .._types import Flag, Scalar
from .times import AROUND, FEW, first_around, window


class Matches(eqx.Module):
    # Of a reset at the step's start, or -1.
    index: Int[Array, ""]
    # How many are there. A NaN counts as two, since it is as unclear.
    count: Int[Array, ""]
    is_crossed: Flag


def find_resets(
    ts: Float[Array, " resets"], is_sorted: Flag, t0: Scalar, t1: Scalar, start: Scalar
) -> Matches:
    """For a step of a solve from `start`. `t1` may lie before `t0`."""
    ts, t0, t1 = jax.lax.stop_gradient((ts.astype(t0.dtype), t0, t1))

    def among(found: Matches, indices: Int[Array, " block"], times: Array) -> Matches:
        here = jnp.abs(times - t0) <= slack(t0, start)
        there = jnp.abs(times - t1) <= slack(t1, start)
        crossed = ((times > t0) != (times > t1)) & ~here & ~there
        count = here.astype(jnp.int32) + 2 * jnp.isnan(times).astype(jnp.int32)
        return Matches(
            jnp.maximum(found.index, jnp.max(jnp.where(here, indices, -1), initial=-1)),
            found.count + jnp.sum(count, dtype=jnp.int32),
            found.is_crossed | jnp.any(crossed),
        )

    none = Matches(jnp.int32(-1), jnp.int32(0), jnp.asarray(False))
    if len(ts) <= FEW:
        return among(none, jnp.arange(len(ts), dtype=jnp.int32), ts)
    first = jnp.where(is_sorted, first_around(ts, t0), 0)

    def read(block: Int[Array, ""], found: Matches) -> Matches:
        index = first + AROUND * block
        indices = index + jnp.arange(AROUND, dtype=jnp.int32)
        return among(found, indices, window(ts, index, AROUND))

    num_blocks = jnp.where(is_sorted, 1, -(-len(ts) // AROUND)).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), num_blocks, read, none)


def check_sorted(ts: Float[Array, " resets"], needed: Flag, otherwise: Flag) -> Flag:
    """Whether `ts` increase, if that is `needed` and there are many."""
    if len(ts) <= FEW:
        return otherwise
    ts = jax.lax.stop_gradient(ts)
    end = jax.lax.while_loop(
        lambda i: needed & (i < len(ts)) & (ts[i - 1] <= ts[i]), lambda i: i + 1, 1
    )
    return jnp.where(needed, end == len(ts), otherwise)
