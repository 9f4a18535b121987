"""A user's function of the time, the state and `args`, and its linearisation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._adapter.flattening import Flattening, flatten_series
from .._adapter.slots import Slots
from .._dependence import Dependence, dependence
from .._linalg import finite_part, matmul, matvec
from .._tracing import closed, moving_with, stop_gradient
from .._types import Scalar, UserFunction
from .inputs import Inputs

Observe = Callable[[PyTree], PyTree] | None


class Composed(eqx.Module):
    """`outer(t, inner(t, y, args), args)`. Unlike a closure, it equals the last one."""

    outer: Callable[..., PyTree]
    inner: UserFunction | None
    # Whether `outer` takes the state alone.
    is_observe: bool = eqx.field(static=True)

    def __call__(self, t: Scalar, y: PyTree, args: Any) -> PyTree:
        y = y if self.inner is None else self.inner(t, y, args)
        return self.outer(y) if self.is_observe else self.outer(t, y, args)


class Whole(eqx.Module):
    """An `observe` that takes the time and `args` too."""

    fn: Any


def observed(observe: Any, fn: UserFunction | None = None) -> UserFunction | None:
    """`observe` of what `fn` gives. None stands for the state itself."""
    if isinstance(observe, Whole):
        return observe.fn
    if observe is not None and not callable(observe):
        raise TypeError(
            "`observe` must be a function of the state. For a matrix, pass "
            "`observe=lambda y: matrix @ y`."
        )
    return fn if observe is None else Composed(observe, fn, is_observe=True)


class Linear(eqx.Module):
    """From the state's deviation and the inputs' standard normals, at each time."""

    by_state: Float[Array, "times m size"]
    by_sources: Float[Array, "times m k"]

    def __call__(
        self, columns: Float[Array, "times size sources"]
    ) -> Float[Array, "times m sources"]:
        """The first of the `columns` are for those standard normals."""
        direct = _padded(self.by_sources, columns.shape[-1])
        return matmul(self.by_state, columns) + direct


class Observable(eqx.Module):
    """Functions, one after another, on flat arrays. It closes over no array."""

    # Of the time, the state, and the uncertain numbers in `args`.
    fn: Callable[[Scalar, Array, Array], Float[Array, " m"]]
    # Those numbers are `mean + factor @ z`.
    mean: Float[Array, " numbers"]
    factor: Float[Array, "numbers k"]
    is_affine: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        fns: Sequence[UserFunction | None],
        t: Scalar,
        flattening: Flattening,
        args: Any,
        inputs: Inputs | None,
    ) -> Self:
        slots, dtype = Slots(args, flattening.dtype), flattening.dtype
        mean, factor = jnp.zeros(0, dtype), jnp.zeros((0, 0), dtype)
        if slots.parts and inputs is not None:
            first = len(inputs.mean) - len(slots.mean)
            mean, factor = inputs.mean[first:], inputs.factor[first:]

        def flat(t: Scalar, y: Array, numbers: Array) -> Array:
            state, args = flattening.unravel(y[None]), slots.at(numbers)
            values = [state if fn is None else fn(t, state, args) for fn in fns]
            series = jax.tree.map(lambda x: jnp.asarray(x)[None], values)
            return flatten_series(series, dtype)[0]

        y = jnp.zeros(flattening.order * flattening.size, dtype)
        fn = closed(flat, t, y, mean)
        found = dependence(lambda y, numbers: fn(t, y, numbers), y, mean)
        return cls(fn, mean, factor, found <= Dependence.AFFINE)

    @property
    def at_mean(self) -> Self:
        """As if `args` were certain."""
        return dataclasses.replace(self, factor=self.factor[:, :0])

    def linearise(
        self,
        ts: Float[Array, " times"],
        ys: Float[Array, "times size"],
        known: Bool[Array, " times"],
        z: Float[Array, " k"] | None = None,
        delays: Float[Array, "times sources"] | None = None,
    ) -> tuple[Float[Array, "times m"], Bool[Array, "times m"], Linear]:
        """The values, where they are valid, and their derivatives. All are finite.

        `delays` say how the times move with the first sources, as an event's does.
        """
        numbers = self.mean
        if z is not None:
            numbers = numbers + matvec(self.factor, z[: self.factor.shape[1]])
        ts, ys = _replaced(~known, jnp.argmax(known), ts, ys)
        if self.is_affine:
            values, *slopes = self._with_slopes(ts, ys, numbers)
            valid = known[:, None] & jnp.isfinite(values)
        else:
            fixed, point = stop_gradient((self, (ts, ys, numbers)))
            exact, *_ = found = fixed._with_slopes(*point)
            # A ratio may be 0 / 0 at the start, and would spoil the whole gradient. So
            # its derivatives are taken close by, or else at another time.
            best = jnp.argmax(is_regular := _is_finite(found))
            share = jnp.finfo(ys.dtype).eps ** 0.75
            towards = jax.lax.stop_gradient(share * (ys[best][None] - ys))
            ys = ys + jnp.where(is_regular[:, None], 0, towards)
            is_near = _is_finite(fixed._with_slopes(*stop_gradient((ts, ys, numbers))))
            near = _replaced(~is_near, best, ts, ys)
            values, *slopes = self._with_slopes(*near, numbers)
            valid = (known & is_near)[:, None] & jnp.isfinite(exact)
            values = moving_with(values, exact)
        by_state, by_numbers, by_time = map(finite_part, slopes)
        by_sources = matmul(by_numbers, self.factor[None])
        if delays is not None:
            by_time = by_time.astype(delays.dtype)[..., None] * delays[:, None]
            count = max(x.shape[-1] for x in (by_sources, by_time))
            by_sources = _padded(by_sources, count) + _padded(by_time, count)
        return jnp.where(valid, values, 0), valid, Linear(by_state, by_sources)

    def _with_slopes(self, ts: Array, ys: Array, numbers: Array) -> tuple[Array, ...]:
        def one(t: Scalar, y: Array) -> tuple[Array, ...]:
            value, pull = jax.vjp(lambda y, x, t: self.fn(t, y, x), y, numbers, t)
            return value, *jax.vmap(pull)(jnp.eye(len(value), dtype=value.dtype))

        return jax.vmap(one)(ts, ys)


def shapes_of(
    fn: UserFunction | None,
    ts: Float[Array, " times"],
    flattening: Flattening,
    args: Any,
) -> PyTree:
    """The shapes and dtypes of the series that `fn` gives."""
    slots = Slots(args, flattening.dtype)

    def one(t: Scalar) -> PyTree:
        rows = jnp.zeros((flattening.order, flattening.size), flattening.dtype)
        y = flattening.unravel(rows)
        return y if fn is None else fn(t, y, slots.at(slots.mean))

    like = jax.eval_shape(jax.vmap(one), ts)
    if not any(x.size for x in jax.tree.leaves(like)):
        raise ValueError("`observe`, or the `fn` of `map`, must return some numbers.")
    return like


def _replaced(
    where: Bool[Array, " times"], index: Array, ts: Array, ys: Array
) -> tuple[Array, Array]:
    t = finite_part(ts[index])
    return jnp.where(where, t, ts), jnp.where(where[:, None], ys[index][None], ys)


def _padded(x: Float[Array, "times m k"], count: int) -> Float[Array, "times m count"]:
    return jnp.pad(x, [(0, 0), (0, 0), (0, count - x.shape[-1])])


def _is_finite(found: tuple[Array, ...]) -> Bool[Array, " times"]:
    """For those `_with_slopes`, but for the one by the time."""
    rows = jnp.concatenate([x.reshape(len(x), x[0].size) for x in found[:-1]], axis=1)
    return jnp.all(jnp.isfinite(rows), axis=1)
