"""Newton's method on one state, and when to stop any such iteration.

It is our own because the derivative of `optimistix.root_find` raises on a NaN even
under `throw=False`, so one failed trial step would end a whole batch. That also takes
no analytic Jacobian.
"""

import functools as ft
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import inverse, matvec, solve
from .._tracing import closed, replace_where, without_gradient
from .._types import Flag, RealLike, Scalar
from .derivative import with_implicit_derivative
from .probes import Probes

# A residual and its Jacobian, as functions of the unknown.
Linearisation: TypeAlias = Callable[
    [Array], tuple[Float[Array, " d"], Float[Array, "d d"]]
]

# Far from the root, a polynomial field of degree p contracts by only 1 - 1/p.
_MAX_ITERATIONS = 100
_STALLED = 0.9
# How many roundings of the largest component may end up in another.
_ROUNDINGS = 16


class Change(eqx.Module):
    """The size of a correction to each of some states. One is just acceptable."""

    # Beside each component's own size.
    relative: Float[Array, "*batch"]
    # Beside that size and `atol`.
    mixed: Float[Array, "*batch"]

    @classmethod
    def unknown(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Change":
        return cls(*[jnp.full(shape, jnp.inf, dtype)] * 2)

    def settled(self, before: "Change") -> Bool[Array, "*batch"]:
        """`atol` counts only once progress stops, so small states keep their digits.

        NaN never settles.
        """
        stalled = self.mixed >= _STALLED * before.mixed
        return (self.relative <= 1) | ((self.mixed <= 1) & stalled)


class Tolerance(eqx.Module):
    rtol: Scalar
    atol: Scalar

    @classmethod
    def of(
        cls, rtol: RealLike | None, atol: RealLike | None, dtype: np.dtype
    ) -> "Tolerance":
        """`None` means by dtype. An `rtol` below rounding is raised to that."""
        eps = float(jnp.finfo(dtype).eps)
        defaults = (1e-6, 1e-8) if eps < 1e-10 else (1e-4, 1e-6)
        rtol = jnp.asarray(defaults[0] if rtol is None else rtol, dtype)
        atol = jnp.asarray(defaults[1] if atol is None else atol, dtype)
        return jax.lax.stop_gradient(cls(jnp.maximum(rtol, 4 * eps), atol))

    def allowance(
        self, state: Float[Array, "*batch d"], origin: Float[Array, "*batch d"]
    ) -> Float[Array, "*batch d"]:
        """The change that is negligible in a state that was reached from `origin`."""
        return self.rtol * jnp.abs(state) + self.floor(state, origin)

    def floor(
        self, state: Float[Array, "*batch d"], origin: Float[Array, "*batch d"]
    ) -> Float[Array, "*batch 1"]:
        """The `allowance` of a component that is zero."""
        tiny = jnp.finfo(state.dtype).tiny
        return jnp.minimum(self.atol, _rounding(state, origin)) + tiny

    def measure(
        self,
        correction: Float[Array, "*batch d"],
        state: Float[Array, "*batch d"],
        origin: Float[Array, "*batch d"],
    ) -> Change:
        strict = self.allowance(state, origin)
        lenient = strict + self.atol + _rounding(state, origin)
        # An infinite state would allow any change. XLA's `max` may drop a NaN.
        finite = jnp.isfinite(correction) & jnp.isfinite(state)
        shares = [
            jnp.where(finite, jnp.abs(correction) / x, jnp.inf)
            for x in (strict, lenient)
        ]
        return Change(*(jnp.max(share, axis=-1) for share in shares))


def _rounding(state: Array, origin: Array) -> Float[Array, "*batch 1"]:
    size = jnp.max(jnp.maximum(jnp.abs(state), jnp.abs(origin)), -1, keepdims=True)
    return _ROUNDINGS * jnp.finfo(size.dtype).eps * size


class Root(eqx.Module):
    value: Float[Array, "*shape"]
    converged: Flag
    num_iterations: Int[Array, ""]


def newton(
    linearise: Linearisation,
    guess: Float[Array, " d"],
    tolerance: Tolerance,
    *,
    offset: Float[Array, " d"] | None = None,
) -> Root:
    """Undamped Newton on the residual and matrix that `linearise` gives. No gradient.

    A root needs a small correction, and values of the residual that confirm it. So a
    wrong matrix may cost iterations, or make it fail, but gives no wrong root.

    With `offset`, the unknown is an increment, and tolerances refer to their sum.
    """
    base = jnp.zeros_like(guess) if offset is None else offset
    linearise = closed(linearise, guess)  # So that it is traced once.

    def is_confirmed(x: Array, residual: Array, correction: Array) -> Flag:
        scale = tolerance.allowance(base + x, base + guess) / tolerance.rtol
        probes = Probes.of(jnp.copysign(scale, base + x), -correction)
        changes = jax.lax.map(lambda dx: linearise(x + dx)[0] - residual, probes.moves)
        return jnp.all(probes.confirm(residual, changes))

    def unfinished(carry: tuple[Root, Change]) -> Flag:
        root, _ = carry
        alive = jnp.all(jnp.isfinite(root.value))
        return alive & ~root.converged & (root.num_iterations < _MAX_ITERATIONS)

    def iterate(carry: tuple[Root, Change]) -> tuple[Root, Change]:
        root, before = carry
        residual, matrix = linearise(root.value)
        correction = solve(matrix, residual)
        # An infinite slope makes the correction zero, however far the root.
        correction = jnp.where(jnp.all(jnp.isfinite(matrix)), correction, jnp.nan)
        correction = jnp.where(jnp.all(residual == 0), 0, correction)
        value = root.value - correction
        change = tolerance.measure(correction, base + value, base + guess)
        settled = change.settled(before)
        confirm = ft.partial(is_confirmed, root.value, residual, correction)
        converged = replace_where(settled, confirm, settled)
        return Root(value, converged, root.num_iterations + 1), change

    start = Root(guess, jnp.asarray(False), jnp.zeros((), jnp.int32))
    carry = (start, Change.unknown((), guess.dtype))
    return without_gradient(lambda: jax.lax.while_loop(unfinished, iterate, carry)[0])


def differentiable_root(
    residual: Callable[[Array], Float[Array, " d"]],
    linearise: Linearisation,
    guess: Float[Array, " d"],
    *,
    if_failed: Float[Array, " d"] | float,
    offset: Float[Array, " d"] | None = None,
) -> tuple[Float[Array, " d"], Root]:
    """The root or else `if_failed`, with its derivatives, and how `newton` ended."""
    linearise = closed(linearise, guess)
    root = newton(
        linearise, guess, Tolerance.of(None, None, guess.dtype), offset=offset
    )
    value = jnp.where(root.converged, root.value, if_failed)
    solve_linearised = eqx.Partial(_solve_linearised, linearise)
    return with_implicit_derivative(value, residual, solve_linearised), root


def _solve_linearised(
    linearise: Linearisation, root: Float[Array, " d"], rhs: Float[Array, " d"]
) -> Float[Array, " d"]:
    return matvec(inverse(linearise(root)[1]), rhs)
