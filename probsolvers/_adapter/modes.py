"""How fast small disturbances of a state change: the modes of the field's Jacobian.

Arnoldi's method projects the Jacobian on a few directions. Powers of that small matrix
then stand in for its eigenvalues, which would need a library call inside the loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._implicit.linear import LinearMap
from .._linalg import identity, matmul, matvec, safe_reciprocal
from .._types import Flag, Scalar

# With more, XLA would compile fewer of the solves' loops as one kernel.
_MAX_DIRECTIONS = 4
# A new direction of this many roundings is none.
_ROUNDINGS = 100
# The fewest squarings. They also make the exponential's first step this much shorter.
_SQUARINGS = 6


class Modes(NamedTuple):
    """Those of a random disturbance, some time after it was made."""

    # The largest modulus of an eigenvalue, and that of the modes that are left by now.
    fastest: Scalar
    rate: Scalar
    # The logarithm of the disturbance's size, over its size at first.
    log_size: Scalar
    # If not, slow modes are missing from `rate` and `log_size`, or are spurious.
    is_complete: Flag


def modes(apply: LinearMap, mask: Float[Array, " size"], age: Scalar) -> Modes:
    """Of an `apply` that has only the rows and columns in which `mask` is one."""
    projected, is_complete = _arnoldi(apply, _disturbance(mask))
    size = jnp.max(jnp.abs(projected))
    matrix, span = projected * safe_reciprocal(size), age * size / 2

    count = _SQUARINGS + jnp.clip(jnp.log2(span), 0, 100).astype(jnp.int32)
    share = jnp.exp2(-count.astype(span.dtype))
    short, one = matrix * (span * share), identity(len(matrix), matrix.dtype)
    first = jnp.stack([matrix, one + matmul(short, one + short / 2)])
    (_, half), (log_fastest, log_half) = _squared(first, count)

    # The matrix and half of the exponential take turns, so that the rounding of the
    # fast modes decays before the matrix can magnify it.
    moving = matmul(matrix, half)
    plain, twice = (jnp.linalg.norm(matvec(x, x[:, 0])) for x in (half, moving))
    return Modes(
        fastest=size * jnp.exp(log_fastest * share),
        rate=size * jnp.sqrt(twice * safe_reciprocal(plain)),
        log_size=2 * log_half + jnp.log(plain),
        is_complete=is_complete,
    )


def coupling(apply: LinearMap, mask: Float[Array, " size"]) -> Scalar:
    """About the norm off the diagonal: a diagonal commutes with a change of signs."""
    start = _disturbance(mask)
    signs = 1 - 2 * (jnp.cumsum(mask) % 2)
    plain, flipped = jax.lax.map(apply, jnp.stack([start, signs * start]))
    return jnp.max(jnp.abs(plain - signs * flipped)) / 2


def _disturbance(mask: Float[Array, " size"]) -> Float[Array, " size"]:
    """It is fixed, so that steps do not depend on a key."""
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 1.5, len(mask)) * random.choice([-1, 1], len(mask))
    return mask * jnp.asarray(weights, mask.dtype)


def _arnoldi(
    apply: LinearMap, start: Float[Array, " size"]
) -> tuple[Float[Array, "k k"], Flag]:
    """The Hessenberg matrix, padded with zeros, and whether its space is invariant."""
    count = min(len(start), _MAX_DIRECTIONS)
    slots, eps = jnp.arange(count, dtype=jnp.int32), jnp.finfo(start.dtype).eps

    def extend(carry: tuple) -> tuple:
        index, new, length, basis, matrix = carry
        here, direction = (slots == index).astype(new.dtype), new / length
        basis = basis + here[:, None] * direction[None]
        whole = apply(direction)
        # One pass of Gram–Schmidt leaves too much rounding.
        column = matvec(basis, whole)
        new = whole - matvec(basis.T, column)
        new = new - matvec(basis.T, matvec(basis, new))
        length = jnp.linalg.norm(new)
        is_new = length > _ROUNDINGS * eps * jnp.sum(jnp.abs(column))
        length = jnp.where(is_new, length, 0)
        column = jnp.where(slots == index + 1, length, column)
        return index + 1, new, length, basis, matrix + column[:, None] * here[None]

    zeros = (jnp.zeros((count, n), start.dtype) for n in (len(start), count))
    _, _, length, _, matrix = jax.lax.while_loop(
        lambda carry: (carry[0] < count) & (carry[2] > 0),
        extend,
        (slots[0], start, jnp.linalg.norm(start), *zeros),
    )
    return matrix, length == 0


def _squared(
    matrices: Float[Array, "2 k k"], count: Int[Array, ""]
) -> tuple[Float[Array, "2 k k"], Float[Array, " 2"]]:
    """Each to the power 2 ** `count`, over its largest entry, and that one's log."""

    def square(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squares = matmul(carry[0], carry[0])
        sizes = jnp.max(jnp.abs(squares), axis=(1, 2))
        squares = squares * safe_reciprocal(sizes)[:, None, None]
        return squares, 2 * carry[1] + jnp.log(sizes)

    return jax.lax.fori_loop(0, count, square, (matrices, jnp.zeros(2, matrices.dtype)))
