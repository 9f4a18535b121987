"""Arithmetic that neither overflows nor has a NaN derivative at zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .platforms import by_platform

# The fewest entries for which a kernel of its own costs less than repeating the work.
_LONG = 128


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a zero derivative at zero. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, or zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, x))


@jax.custom_jvp
def quotient(
    a: Float[Array, "*shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """a / b. JAX 0.10 squares b in its derivative, which is then NaN for a tiny one."""
    return a / b


quotient.defjvps(
    lambda change, value, a, b: change / b,
    lambda change, value, a, b: -value * (change / b),
)


def hypot(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """√(a² + b²), with no overflow, and with finite derivatives at zero."""
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    peak = jnp.maximum(peak, smallest_scale(peak.dtype))
    return peak * safe_sqrt(_square(a * (1 / peak)) + _square(b * (1 / peak)))


def hypot_or_inf(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`hypot`, for stds that may be infinite."""
    infinite = jnp.isinf(a) | jnp.isinf(b)
    a, b = (jnp.where(infinite, 0, x) for x in (a, b))
    return jnp.where(infinite, jnp.inf, hypot(a, b))


def norm(x: Float[Array, "*shape n"]) -> Float[Array, "*shape"]:
    """Along the last axis, as safely as `hypot`."""
    peak = jnp.max(jnp.abs(x), axis=-1, initial=smallest_scale(x.dtype))
    peak = jax.lax.stop_gradient(peak)
    return peak * safe_sqrt(jnp.sum(_square(x * (1 / peak)[..., None]), axis=-1))


def finite_part(jacobian: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Lets an iteration leave a point with no derivative, as ‖y‖y has none at 0."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def smallest_scale(dtype: np.dtype) -> float:
    """A positive floor for scales, with room left to divide by it."""
    return float(jnp.finfo(dtype).tiny) ** (2 / 3)


def rms(
    values: Float[Array, "groups size"], floor: Float[Array, "groups size"] | float = 0
) -> Float[Array, " groups"]:
    """The root mean square of each row of `hypot(values, floor)`.

    It does not overflow, and is smooth and positive at zero.
    """
    floor = jax.lax.stop_gradient(floor + smallest_scale(values.dtype))
    bounds = jnp.abs(jax.lax.stop_gradient(values)) + floor
    peak = jnp.max(apart(bounds), axis=1, keepdims=True)
    # XLA would turn a / b / peak into a / (b * peak), which can be 0 / 0.
    inverse = 1 / peak
    squares = _square(values * inverse) + _square(floor * inverse)
    return peak[:, 0] * jnp.sqrt(jnp.mean(apart(squares), axis=1))


def apart(terms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Gives the work on a long array a kernel of its own.

    On a CPU, XLA would repeat it in each kernel that reads it, and is slow at it inside
    a reduction or a concatenation.
    """
    if terms.size < _LONG:
        return terms
    return by_platform(jax.lax.optimization_barrier, jnp.asarray, terms)


def powers(x: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """1, x, x², …, with derivatives of every order at zero."""
    return jnp.stack([jax.lax.integer_pow(x, k) for k in range(count)])


def _square(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For a constant c, JAX 0.10 compiles (c a)² as c² a², which can be 0 * inf."""
    return -(x * -x)
