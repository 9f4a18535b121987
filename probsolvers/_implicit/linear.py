"""A user's lineax solver, inside an iteration, and the check of what it gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._linalg import apart
from .._tracing import all_finite, replace_where
from .._types import Flag, Scalar

LinearMap: TypeAlias = Callable[[Inexact[Array, "*shape"]], Inexact[Array, "*shape"]]

_MAX_SWEEPS = 60
# A row cancels to a share s in all of them with a probability of about s ** 4.
_NUM_PATTERNS = 4


def without_cutoff(solver: lx.AbstractLinearSolver) -> lx.AbstractLinearSolver:
    """Some of lineax's defaults are pseudoinverses, which drop the slow components."""
    match solver:
        case lx.Diagonal(rcond=None) | lx.AutoLinearSolver():
            return dataclasses.replace(solver, well_posed=True)
        case lx.SVD(rcond=None):
            return dataclasses.replace(solver, rcond=0.0)
    return solver


def solve_by_lineax(
    solver: lx.AbstractLinearSolver, state: Any, rhs: Inexact[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    """It is NaN if the solver reports a failure."""
    # An iterative solver would take a right-hand side below its `atol` for zero.
    regular, unit = jnp.any(rhs != 0) & all_finite(rhs), peak(rhs)
    scaled = jnp.where(regular, times(1 / unit, rhs), 1)
    x, result, _ = solver.compute(state, scaled, {})
    unit = jnp.where(result == lx.RESULTS.successful, unit, jnp.nan)
    return jnp.where(regular, times(unit, x), rhs)


def refine(
    solve: LinearMap,
    apply: LinearMap,
    rhs: Inexact[Array, "*shape"],
    negligible: Callable[[Array], Float[Array, "*shape"]] | None = None,
    *,
    share: float | None = None,
    max_sweeps: int = _MAX_SWEEPS,
) -> Inexact[Array, "*shape"]:
    """Iterative refinement for `apply(x) = rhs`, with an approximate `solve`.

    The result is NaN unless the residual of each equation is `negligible(x)`, or else
    a `share` of its own terms. By default that is near their rounding.
    """
    allowed, unit = share or float(jnp.finfo(rhs.dtype).eps) ** 0.75, peak(rhs)
    rhs = times(1 / unit, rhs)

    def unfinished(carry: tuple[Array, ...]) -> Flag:
        count, _, left = carry
        return jnp.any(left != 0) & all_finite(left) & (count < max_sweeps)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, left = carry
        x = x + solve(left)
        slack = 0 if negligible is None else negligible(x)
        return count + 1, x, _unsolved_part(apply, x, rhs, allowed, slack)

    start = (jnp.zeros((), jnp.int32), jnp.zeros_like(rhs), rhs)
    _, x, left = jax.lax.while_loop(unfinished, sweep, start)
    return times(jnp.where(jnp.all(left == 0), unit, jnp.nan), x)


def richardson(
    precondition: LinearMap,
    apply: LinearMap,
    rhs: Float[Array, "rows size"],
    accuracy: float,
    max_sweeps: int = _MAX_SWEEPS,
) -> Float[Array, "rows size"]:
    """Iterates on `apply(x) = rhs`. The result is NaN if it misses that `accuracy`.

    Unlike `refine`, it goes on until the corrections are small. So an ill-conditioned
    system is solved as well as `apply` allows.
    """
    small, unit = jnp.finfo(rhs.dtype).eps ** 0.75, peak(rhs)
    rhs = rhs / unit

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, before, _, _ = carry
        residual = rhs - apply(x)
        correction = precondition(residual)
        x, change = x + correction, jnp.max(jnp.abs(correction), axis=0)
        size, worst = jnp.max(jnp.abs(x), axis=0), jnp.max(change)
        # The slower it converges, the more corrections are still to come.
        reached = (count + 1).astype(x.dtype) * worst <= accuracy * jnp.max(size)
        reached = reached | jnp.all(jnp.abs(residual) <= small)
        stalled = reached & (worst >= jnp.max(before))
        # A small component goes on while it gains digits. It may be only rounding.
        gains = (change > small * size) & (change < before / 2)
        gains = jnp.any(gains & (change > small**3 * jnp.max(size)))
        goes_on = (gains | (worst > small * jnp.max(size))) & ~stalled
        return count + 1, x, change, reached, goes_on & (count + 1 < max_sweeps)

    count, true = jnp.zeros((), jnp.int32), jnp.asarray(True)
    start = (count, jnp.zeros_like(rhs), jnp.full_like(rhs[0], jnp.inf), ~true, true)
    _, x, _, reached, _ = jax.lax.while_loop(lambda x: x[-1], sweep, start)
    return jnp.where(reached & all_finite(x), unit * x, jnp.nan)


def _unsolved_part(
    apply: LinearMap,
    x: Inexact[Array, "*shape"],
    rhs: Inexact[Array, "*shape"],
    share: float,
    slack: Float[Array, "*shape"] | float,
) -> Inexact[Array, "*shape"]:
    """The residual, where it is over `slack` and a `share` of the equation's terms.

    That is the componentwise backward error of Oettli and Prager, which has no unit.
    The largest entry of `rhs` must be about one.
    """
    residual = apart(rhs - apply(x))
    size = magnitude(residual)
    # An iterative solver takes very long to resolve the far tail of a front.
    allowed = slack + share * magnitude(rhs) + jnp.finfo(rhs.dtype).eps ** 2

    def with_terms() -> Array:
        # The linearisation of a `custom_vjp` cannot be batched.
        products = jax.lax.map(apply, patterns(_NUM_PATTERNS, x) * x[None])
        return allowed + share * jnp.max(magnitude(products), axis=0)

    allowed = replace_where(jnp.any(size > allowed), with_terms, allowed)
    return jnp.where(size < allowed, 0, residual)


def patterns(
    count: int, like: Inexact[Array, "*shape"]
) -> Inexact[Array, "count *shape"]:
    """Weights of either sign, so that terms which cancel in a sum show their size."""
    weights = np.random.default_rng(0).uniform(-1, 1, (count, *like.shape))
    return jnp.asarray(weights, like.dtype)


def magnitude(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Within a factor of √2 of `abs`, which is slow on complex numbers."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def peak(x: Inexact[Array, "*shape"]) -> Scalar:
    """A unit for `x`, in which a solve neither underflows nor overflows."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.clip(jnp.max(apart(magnitude(x))), tiny, 1 / tiny)


def times(factor: Scalar, x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return factor.astype(x.dtype) * x
