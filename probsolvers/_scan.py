"""Scans over time: sequential, of logarithmic span, or spread over devices."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ._linalg import without_lapack
from ._tracing import prepend, select, take

T = TypeVar("T")

# Blocks cut the work of the log N rounds by this factor, and add twice it to the span.
_BLOCK_SIZE = 8
# A `long_scan` of more items than this runs in batches of the second size.
_LONG, _BATCH_SIZE = 256, 32


def long_scan(
    step: Callable[[Any, Any], tuple[Any, T]],
    start: PyTree,
    items: PyTree,
    *,
    reverse: bool,
) -> T:
    """The outputs of `lax.scan`, for many small items.

    XLA no longer compiles a loop as one kernel once it reads or writes two arrays of
    128 kB. An inner loop over one batch sees only small ones.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= _LONG:
        return jax.lax.scan(step, start, items, reverse=reverse)[1]

    num_batches = -(-count // _BATCH_SIZE)
    first = num_batches * _BATCH_SIZE - count if reverse else 0
    batches = _in_blocks(items, num_batches, _BATCH_SIZE, first)
    batch = ft.partial(jax.lax.scan, step, reverse=reverse)
    _, outputs = jax.lax.scan(batch, start, batches, reverse=reverse)
    return _in_line(outputs, count, first)


def _in_blocks(items: T, num_blocks: int, size: int, first: int = 0) -> T:
    """The items start at the place `first`, and the nearest one pads each end.

    A scan must meet the padding last, so that no output that counts depends on it.
    """
    last = len(jax.tree.leaves(items)[0]) - 1
    indices = jnp.clip(jnp.arange(num_blocks * size) - first, 0, last)
    return take(items, indices.reshape(num_blocks, size))


def _in_line(blocks: T, count: int, first: int = 0) -> T:
    """Undoes `_in_blocks`."""

    def unpadded(x: jax.Array) -> jax.Array:
        return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[first : first + count]

    return jax.tree.map(unpadded, blocks)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a scan is cut into blocks of consecutive items, which run side by side."""

    parallel: bool
    mesh: Mesh | None = None

    @property
    def is_sequential(self) -> bool:
        return not self.parallel and self.mesh is None

    def scan(
        self,
        step: Callable[[Any, Any], tuple[Any, T]],
        items: PyTree,
        *,
        origin: PyTree,
        summarise: Callable[[PyTree], PyTree],
        combine: Callable[[PyTree, PyTree], PyTree],
        resume: Callable[[PyTree], Any],
    ) -> T:
        """The outputs of `lax.scan(step, resume(origin), items)`.

        `summarise` gives the effect of a block of items, `combine` joins the effects of
        an earlier and a later stretch, and `resume` gives the carry after a stretch
        that begins with `origin`.
        """

        def run(before: PyTree, block: PyTree) -> T:
            return jax.lax.scan(step, resume(before), block)[1]

        count = len(jax.tree.leaves(items)[0])
        num_blocks = self._num_blocks(count)
        if num_blocks == 1:
            return run(origin, items)

        blocks = self.shard(_in_blocks(items, num_blocks, -(-count // num_blocks)))
        with without_lapack():
            effects = self.shard(jax.vmap(summarise)(blocks))
            effects = prepend(origin, take(effects, slice(-1)))
            before = self.shard(_prefixes_by_halves(combine, effects))
            outputs = self.shard(jax.vmap(run)(before, blocks))
        return _in_line(outputs, count)

    def prefixes(
        self, combine: Callable[[T, T], T], origin: T, identity: T, items: T
    ) -> T:
        """`origin` and each prefix of `items`, joined by `combine(earlier, later)`."""

        def step(total: T, item: T) -> tuple[T, T]:
            total = combine(total, item)
            return total, total

        return self.scan(
            step,
            items,
            origin=origin,
            summarise=lambda block: jax.lax.scan(step, identity, block)[0],
            combine=combine,
            resume=lambda total: total,
        )

    def map(self, fn: Callable[..., T], *series: PyTree) -> T:
        """`jax.vmap`, safe for factorisations."""
        with without_lapack():
            return jax.vmap(fn)(*self.shard(series))

    def shard(self, series: T) -> T:
        """Spread the leading axis over the devices, if it divides."""
        if self.mesh is None:
            return series
        # A mesh of our own, since the user's may have explicit axes, or several.
        line = Mesh(self.mesh.devices.ravel(), ("time",))
        sharding = NamedSharding(line, PartitionSpec("time"))

        def constrain(x: jax.Array) -> jax.Array:
            divides = len(x) % line.size == 0
            return jax.lax.with_sharding_constraint(x, sharding) if divides else x

        return jax.tree.map(constrain, series)

    def _num_blocks(self, count: int) -> int:
        num_devices = 1 if self.mesh is None else self.mesh.size
        each = -(-count // (num_devices * _BLOCK_SIZE)) if self.parallel else 1
        return num_devices * each


def _prefixes_by_halves(combine: Callable[[T, T], T], items: T) -> T:
    """Sklansky's scan.

    It does more work than `lax.associative_scan`, but its log N rounds all have the
    same shapes, so it compiles only one.
    """
    count = len(jax.tree.leaves(items)[0])
    indices = jnp.arange(count, dtype=jnp.int32)

    def merge_halves(prefixes: T, level: jax.Array) -> tuple[T, None]:
        last_of_left = jnp.maximum((indices >> level << level) - 1, 0)
        merged = jax.vmap(combine)(take(prefixes, last_of_left), prefixes)
        return jax.vmap(select)((indices >> level) & 1 == 1, merged, prefixes), None

    levels = jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return jax.lax.scan(merge_halves, items, levels)[0]
