"""How fast small disturbances of a state change: the modes of the field's Jacobian.

For up to 32 components it takes their whole matrix, and for more the power iteration.
Spectral radii stand in for eigenvalues, which would need a library call inside the
loop. Unlike norms, they do not depend on the components' units.
"""

import functools as ft
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._implicit.linear import LinearMap
from .._linalg import finite_part, identity, matmul, safe_reciprocal
from .._tracing import if_all, replace_where
from .._types import Flag, RealLike, Scalar

# The cost grows with the cube of the padded matrix's size, so there are two of those.
_FEW, MAX_EXACT = 4, 32
# It takes as many again, unless the fastest mode is negligible.
_POWER_ITERATIONS = 4
# After this many squarings, a factor of 1e18 between units changes a radius by 0.1%.
_SQUARINGS = 16
# The exponential starts from a step of the fastest time scale, halved this often.
_HALVINGS = 6
# A rate of this many roundings of the fastest is none.
_ROUNDINGS = 16


class Modes(NamedTuple):
    # The largest modulus of an eigenvalue.
    fastest: Scalar
    # The largest of those, each times what is left of its mode after some time, over
    # what is left of the most lasting mode.
    rate: Scalar
    # The largest real part, times that time.
    growth: Scalar
    # If not, it knows the fastest mode alone.
    is_complete: Flag


def modes(
    apply: LinearMap, mask: Bool[Array, " size"], time: Scalar, negligible: RealLike = 0
) -> Modes:
    """Of an `apply` that has only the rows and columns in `mask`.

    It may stop at the fastest mode if that is slower than `negligible`.
    """
    matrix, rough = _probe(apply, mask, time, negligible)
    exact = ft.partial(_modes_of, matrix, time)
    if len(matrix) <= _FEW:
        return exact()
    corner = ft.partial(_modes_of, matrix[:_FEW, :_FEW], time)
    is_small = (jnp.sum(mask) <= _FEW) | ~rough.is_complete
    return replace_where(
        rough.is_complete, lambda: if_all(is_small, corner, exact), rough
    )


def _modes_of(matrix: Float[Array, "k k"], time: Scalar) -> Modes:
    fastest = jnp.exp(_log_radii(matrix[None])[0])

    span = jnp.clip(jnp.log2(fastest * time), 0, 100)
    count = _HALVINGS + span.astype(jnp.int32)
    short = matrix * (time * jnp.exp2(-count.astype(time.dtype)))
    one = identity(len(matrix), matrix.dtype)
    (flow,), (log_size,) = _squared((one + matmul(short, one + short / 2))[None], count)
    plain, weighted = _log_radii(jnp.stack([flow, matmul(matrix, flow)]))
    rounding = _ROUNDINGS * jnp.finfo(time.dtype).eps * fastest
    rate = jnp.maximum(finite_part(jnp.exp(weighted - plain)) - rounding, 0)
    return Modes(fastest, rate, finite_part(log_size + plain), jnp.asarray(True))


def coupling(apply: LinearMap, mask: Bool[Array, " size"], dtype: np.dtype) -> Scalar:
    """About the norm off the diagonal: a diagonal commutes with a change of signs."""
    start = disturbance(mask, dtype)
    signs = (1 - 2 * (jnp.cumsum(mask) % 2)).astype(dtype)
    plain, flipped = jax.lax.map(apply, jnp.stack([start, signs * start]))
    return jnp.max(jnp.abs(plain - signs * flipped)) / 2


def _probe(
    apply: LinearMap, mask: Bool[Array, " size"], time: Scalar, negligible: RealLike
) -> tuple[Float[Array, "k k"], Modes]:
    """The matrix of `apply`, padded with zeros, if that `is_complete`. And its fastest
    mode alone, which decays only if each power iteration changes the sign."""
    dtype, slots = time.dtype, jnp.arange(min(len(mask), MAX_EXACT), dtype=jnp.int32)
    before = jnp.cumsum(mask, dtype=jnp.int32)
    place, fits = jnp.where(mask, before - 1, -1), before[-1] <= MAX_EXACT
    rows = jnp.sum(before[None] <= slots[:, None], axis=1)

    # Negative indices are for a first few power iterations.
    def multiply(carry: tuple) -> tuple:
        index, matrix, last, sizes, turns = carry
        is_column = fits & (index >= 0)
        product = apply(jnp.where(is_column, (place == index).astype(dtype), last))
        column = product.at[rows].get(mode="fill", fill_value=0)
        matrix = jnp.where(slots[None] == index, column[:, None], matrix)
        if len(mask) <= _FEW:
            return index + 1, matrix, *carry[2:]
        size = jnp.max(jnp.abs(product))
        new = product * safe_reciprocal(size)
        # It is positive if the angle between the two is above about 120 degrees.
        turn = -jnp.sum(4 * new * last + new**2 + last**2)
        sizes, turns = jnp.stack([sizes[1], size]), jnp.stack([turns[1], turn])
        return index + 1, matrix, new, sizes, turns

    def goes_on(carry: tuple) -> Flag:
        index, _, _, sizes, _ = carry
        is_slow = (index == 0) & (first < 0) & (jnp.prod(jnp.sqrt(sizes)) < negligible)
        return ~is_slow & (index < jnp.where(fits, before[-1], _POWER_ITERATIONS))

    is_cheap = (before[-1] <= _FEW) | fits & (negligible == 0)
    first = jnp.where(is_cheap, 0, -_POWER_ITERATIONS).astype(jnp.int32)
    zeros = jnp.zeros((len(slots),) * 2, dtype)
    start = (first, zeros, disturbance(mask, dtype), *jnp.zeros((2, 2), dtype))
    count, matrix, _, sizes, turns = jax.lax.while_loop(goes_on, multiply, start)
    # Two products, since an oscillation passes between components of unlike units.
    fastest = jnp.prod(jnp.sqrt(sizes))
    growth = jnp.where(jnp.all(turns > 0), -fastest * time, 0)
    return matrix, Modes(fastest, fastest, growth, fits & (count == before[-1]))


def disturbance(mask: Bool[Array, " size"], dtype: np.dtype) -> Float[Array, " size"]:
    """It is fixed, so that steps do not depend on a key."""
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 1.5, len(mask)) * random.choice([-1, 1], len(mask))
    return jnp.where(mask, weights.astype(dtype), 0)


def _log_radii(matrices: Float[Array, "count k k"]) -> Float[Array, " count"]:
    return _squared(matrices, _SQUARINGS)[1] / 2**_SQUARINGS


def _squared(
    matrices: Float[Array, "count k k"], times: Int[Array, ""] | int
) -> tuple[Float[Array, "count k k"], Float[Array, " count"]]:
    """Each to the power 2 ** `times`, as a matrix and the logarithm of its factor."""

    def square(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes = jnp.max(jnp.abs(carry[0]), axis=(1, 2))
        scaled = carry[0] * safe_reciprocal(sizes)[:, None, None]
        return matmul(scaled, scaled), 2 * (carry[1] + jnp.log(sizes))

    logs = jnp.zeros(len(matrices), matrices.dtype)
    return jax.lax.fori_loop(0, times, square, (matrices, logs))
