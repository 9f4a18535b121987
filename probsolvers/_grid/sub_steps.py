"""A user's grid, and the cuts of one Diffrax step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Real

from .._checks import as_array, is_traced
from .._types import RealLike

NOT_MONOTONIC = (
    "`grid` must be finite, and strictly increasing or strictly decreasing. Sort it, "
    "and remove repeated times. In float32, times that are close may round to one."
)


def as_grid(grid: Real[ArrayLike, " points"] | None) -> Float[Array, " points"] | None:
    """The user's `grid` as an array, checked as far as its values are known."""
    if grid is None:
        return None
    array = as_array(grid, "`grid` must be a vector of times")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        with jax.ensure_compile_time_eval():
            array = array.astype(float)
    if array.ndim != 1 or len(array) < 2 or jnp.iscomplexobj(array):
        raise ValueError(
            "`grid` must be a vector of at least two real times, got "
            f"{eqx.tree_pformat(array)}. For a batch of grids, use `jax.vmap`."
        )
    if not is_traced(array) and not is_monotonic(np.asarray(array)):
        raise ValueError(NOT_MONOTONIC)
    return array


def checked(grid: Float[Array, " points"]) -> Float[Array, " points"]:
    """A traced, trained or loaded grid has not met the check in `as_grid`."""
    return eqx.error_if(grid, ~is_monotonic(grid), NOT_MONOTONIC)


def is_monotonic(grid: Any) -> Any:
    ordered = (grid[1:] > grid[:-1]).all() | (grid[1:] < grid[:-1]).all()
    return ordered & (abs(grid) < np.inf).all()


class SubSteps(eqx.Module):
    """The cuts of one step. Sub-steps of length zero may pad its end."""

    times: Float[Array, "*steps k+1"]
    # Far from zero, differences of equally spaced times are not equal.
    lengths: Float[Array, "*steps k"]

    @classmethod
    def equal(cls, t0: RealLike, t1: RealLike, count: int) -> "SubSteps":
        start, end = jnp.asarray(t0), jnp.asarray(t1)
        length = (end - start) / count
        inner = start + length * jnp.arange(count, dtype=length.dtype)
        # The field may jump just after `t1`.
        inner = jnp.where(inner > end, end, inner)
        return cls(jnp.concatenate([inner, end[None]]), jnp.full(count, length))

    @classmethod
    def of_grid(
        cls, grid: Float[Array, " points"], index: Int[Array, ""], count: int
    ) -> "SubSteps":
        """Those of step `index`."""
        points = index * count + jnp.arange(count + 1, dtype=index.dtype)
        times = jnp.take(grid, points, mode="clip")
        return cls(times, jnp.diff(times))

    def first(self, count: Int[Array, ""]) -> "SubSteps":
        """The same shapes, with all but `count` sub-steps turned into padding."""
        index = jnp.arange(len(self.times), dtype=count.dtype)
        times = jnp.where(index <= count, self.times, self.times[count])
        return SubSteps(times, jnp.where(index[1:] <= count, self.lengths, 0))


def locate(times: Float[Array, " k+1"], t: RealLike, left: bool) -> Int[Array, ""]:
    """The sub-step that holds `t`. It is never one of the padding."""
    ends = times[1:]
    passed = ends < t if left else ends <= t
    return jnp.sum(passed & (ends < ends[-1]), dtype=jnp.int32)
