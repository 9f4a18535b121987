"""Taylor coefficients at t = 0 of the solution of y' = field(t, y), in three ways."""

import functools as ft
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.jet import jet
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

from .._linalg import line, matmul, powers
from .._tracing import replace_where, without_gradient
from .._types import FirstOrderField, Flag, Scalar


def by_nested_jvp(
    field: FirstOrderField, y0: Float[Array, " size"], degree: int
) -> Float[Array, "degree+1 size"]:
    """Exact, at a cost that is exponential in the degree."""

    def extend(series: Callable) -> Callable:
        def longer(t: Scalar, y: Array) -> list[Array]:
            slope = field(t, y)
            _, rates = jax.jvp(series, (t, y), (jnp.ones_like(t), slope))
            return [slope, *rates]

        return longer

    def series(t: Scalar, y: Array) -> list[Array]:
        return [field(t, y)]

    for _ in range(degree - 1):
        series = extend(series)
    return _stack_coefficients([y0, *series(jnp.zeros((), y0.dtype), y0)])


def by_jet(
    field: FirstOrderField, y0: Float[Array, " size"], degree: int
) -> Float[Array, "degree+1 size"]:
    """Exact, at polynomial cost, for fields whose operations all have Taylor rules."""
    t0 = jnp.zeros((), y0.dtype)
    slope = field(t0, y0)
    if degree == 1:
        return jnp.stack([y0, slope])
    clock = [jnp.ones_like(t0)] + [t0] * (degree - 2)

    # Each pass makes one more derivative right. A loop compiles only one of them.
    def refine(derivatives: Array, _: None) -> tuple[Array, None]:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            _, rates = jet(field, (t0, y0), (clock, list(derivatives[:-1])))
        return jnp.stack([slope, *rates]).astype(y0.dtype), None

    guess = jnp.stack([slope] + [jnp.zeros_like(y0)] * (degree - 1))
    derivatives, _ = jax.lax.scan(refine, guess, length=degree - 1)
    return _stack_coefficients([y0, *derivatives])


def _stack_coefficients(derivatives: list[Array]) -> Array:
    return jnp.stack([x / float(math.factorial(k)) for k, x in enumerate(derivatives)])


_MAX_SHRINKS = 20
_SHRINK = 0.25
_SETTLED = 1e-4


def by_collocation(
    field: FirstOrderField, y0: Float[Array, " size"], degree: int
) -> Float[Array, "degree+1 size"]:
    """From one collocation Runge–Kutta step, which needs only values of the field.

    The step spans [0, 1]. It shrinks until its fixed-point iteration settles. If
    that never happens, the coefficients above the slope are zero.
    """
    slope = field(jnp.zeros((), y0.dtype), y0)
    if degree == 1:
        return jnp.stack([y0, slope])
    nodes, weights, to_chebyshev, to_taylor = (
        jnp.asarray(table, y0.dtype) for table in _collocation_tables(degree + 1)
    )
    num_passes = degree + 4

    def solve_stages(span: Scalar) -> tuple[Array, Flag]:
        # One stage at a time: `vmap` would exclude fields that call back into Python.
        def update(carry: tuple[Array, Array], index: Array) -> tuple[tuple, None]:
            stages, changes = carry
            y = y0 + span * matmul(line(weights, index, 0), stages)[0]
            stage = field(span * line(nodes, index, 0)[0], y)
            change = jax.lax.stop_gradient(stage[None] - line(stages, index, 0))
            change = jnp.max(jnp.abs(change))
            stages = jax.lax.dynamic_update_index_in_dim(stages, stage, index, 0)
            return (stages, jnp.where(index == 1, change, changes + change)), None

        start = jnp.broadcast_to(slope, (len(nodes), len(y0)))
        indices = jnp.asarray(np.tile(np.arange(1, len(nodes)), num_passes), jnp.int32)
        (stages, changes), _ = jax.lax.scan(update, (start, nodes[0]), indices)
        size = jnp.max(jnp.abs(stages))
        return stages, jnp.isfinite(size) & (changes <= _SETTLED * size)

    def too_long(span: Scalar) -> Flag:
        return ~solve_stages(span)[1] & (span > _SHRINK**_MAX_SHRINKS)

    # No gradient flows into `span`, so none meets the NaNs of a failed attempt.
    whole = jnp.ones((), y0.dtype)
    span = jax.lax.while_loop(too_long, lambda span: span * _SHRINK, whole)
    stages, settled = solve_stages(span)

    # Extrapolation would magnify the modes that are only rounding.
    modes = matmul(to_chebyshev, stages - slope[None])
    rounding = 4 * jnp.finfo(y0.dtype).eps * jnp.max(jnp.abs(stages), 0, keepdims=True)
    modes -= jax.lax.stop_gradient(jnp.where(jnp.abs(modes) < rounding, modes, 0))
    higher = matmul(to_taylor, modes) * powers(1 / span, degree)[1:, None]
    higher = jnp.where(settled & jnp.isfinite(higher), higher, 0)
    return jnp.concatenate([y0[None], slope[None], higher])


@ft.cache
def _collocation_tables(num_stages: int) -> tuple[np.ndarray, ...]:
    nodes = (1 - np.cos(np.linspace(0, np.pi, num_stages))) / 2
    modes = [Chebyshev.basis(k, domain=[0, 1]) for k in range(num_stages)]
    to_chebyshev = np.linalg.inv(np.array([mode(nodes) for mode in modes]).T)
    integrals = [mode.integ(lbnd=0) for mode in modes]
    weights = np.array([integral(nodes) for integral in integrals]).T @ to_chebyshev
    to_taylor = np.zeros((num_stages + 1, num_stages))
    for k, integral in enumerate(integrals):
        to_taylor[: k + 2, k] = integral.convert(kind=Polynomial).coef
    return nodes, weights, to_chebyshev, to_taylor[2:num_stages]


# Where in the first step a series is tested. If its degree is n, its defect over tⁿ is
# nearly linear, so at the last point at most 2.5 times the larger of the first two. A
# wrong coefficient makes that 4 times or more.
_PROBES, _WRONG = np.array([1, 1 / 2, 1 / 8]), 3


def checked_by_values(
    field: FirstOrderField,
    y0: Float[Array, " size"],
    series: Float[Array, "degree+1 size"],
) -> Float[Array, "degree+1 size"]:
    """`series`, unless it solves the ODE to less than its order, or is not finite.

    Then it is that of `by_collocation`, if that solves the ODE clearly better.
    """
    degree, frozen = len(series) - 1, jax.lax.stop_gradient(series)
    rounding = 4 * jnp.finfo(series.dtype).eps * jnp.max(jnp.abs(frozen))
    defects = _defects(field, frozen)
    scales = jnp.asarray(_WRONG * (_PROBES[-1] / _PROBES[:-1]) ** degree, series.dtype)
    allowed = jnp.max(scales[:, None] * defects[:-1], axis=0) + rounding
    finite = jnp.all(jnp.isfinite(frozen))

    def better_of_both() -> Array:
        other = by_collocation(field, y0, degree)
        own, theirs = (jnp.max(x, axis=0) for x in (defects, _defects(field, other)))
        # On a stiff problem, collocation can be far worse in another component.
        gains = jnp.any(own > _WRONG * theirs + rounding)
        better = gains & (jnp.max(theirs) <= _WRONG * jnp.max(own))
        return jnp.where(better | ~finite, other, series)

    sound = finite & jnp.all(defects[-1] <= allowed)
    return replace_where(~sound, better_of_both, series)


def _defects(
    field: FirstOrderField, series: Float[Array, "degree+1 size"]
) -> Float[Array, "probes size"]:
    """How far the polynomial's slope is from the field. NaN counts as infinite."""
    exponents = np.arange(len(series))
    values = _PROBES[:, None] ** exponents
    tables = (_PROBES, values, values * exponents / _PROBES[:, None])

    def defect(row: tuple[Array, ...]) -> Array:
        t, *weights = row
        y, slope = matmul(jnp.stack(weights), series)
        gap = jnp.abs(field(t, y) - slope)
        return jnp.where(jnp.isnan(gap), jnp.inf, gap)

    rows = tuple(jnp.asarray(table, series.dtype) for table in tables)
    return without_gradient(lambda: jax.lax.map(defect, rows))
