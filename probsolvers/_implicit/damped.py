"""The damped Newton method that finds the algebraic variables of a DAE.

A step is halved until it shortens the next correction under the same matrix. That is
the natural monotonicity test of Deuflhard, *Newton methods for nonlinear problems*,
which no unit of an equation changes. Each component is weighed by its own size.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import finite_part, matmul, matvec, safe_reciprocal
from .._tracing import all_finite
from .._types import Flag, Scalar
from .newton import Tolerance
from .probes import ROUNDINGS, Probes, size_of_terms

# From its steep side, each iteration lowers an exponent by 1, and e^710 overflows.
_MAX_ITERATIONS = 750
# A step must achieve this share of the decrease that the matrix promises.
_SUFFICIENT = 1 / 8
# From one of `_Rounding`'s strides to the next.
_GROWTH = 16


class Linearised(eqx.Module):
    value: Float[Array, " d"]
    jacobian: Float[Array, "d d"]
    # From a value of the field to the correction.
    to_algebraic: Float[Array, "d d"]
    is_determined: Flag


class Consistent(eqx.Module):
    """The outcome of solving for the algebraic variables."""

    # The guess, unless they were `found`.
    y: Float[Array, " d"]
    found: Flag
    # At the guess: whether the field is finite, and the index is at most one.
    is_finite: Flag
    is_determined: Flag


class _Rounding(eqx.Module):
    """The search for rounding inside the field, which no relative tolerance allows for.

    Near zero, exp(y) − 1 is a staircase: flat from nearby, and with the matrix's slope
    from afar. Where a component stalls, it looks for that over ever longer strides.
    """

    # The next stride, in corrections. It is zero for a component that does not stall.
    stretch: Float[Array, " d"]
    # Over the last stride. Any curve has the matrix's slope over some one stride.
    was_linear: Bool[Array, " 2*d"]
    # The residuals that are a staircase, and a bound on the length of its steps.
    is_staircase: Bool[Array, " 2*d"]
    slack: Float[Array, " d"]

    @classmethod
    def none(cls, y: Float[Array, " d"]) -> "_Rounding":
        no, zeros = jnp.tile(jnp.zeros_like(y, bool), 2), jnp.zeros_like(y)
        return cls(zeros, no, no, zeros)

    def strides(self, step: Float[Array, " d"]) -> Float[Array, "2 d"]:
        """A long one, and one that ends just beyond it."""
        long, eps = finite_part(self.stretch * step), jnp.finfo(step.dtype).eps
        share = jnp.maximum(safe_reciprocal(_GROWTH * self.stretch), ROUNDINGS * eps)
        return jnp.stack([long, long + share * long])

    def updated(
        self,
        stalls: Bool[Array, " d"],
        changes: Float[Array, "2 2*d"],
        expected: Float[Array, "2 2*d"],
    ) -> "_Rounding":
        """From the changes of the residuals over the `strides`."""
        is_linear = jnp.abs(changes[0] - expected[0]) < jnp.abs(expected[0]) / 4
        is_flat = abs(changes[1] - changes[0]) < abs(expected[1] - expected[0]) / 2
        found, size = self.was_linear & is_linear & is_flat, len(stalls)
        longer = _GROWTH * jnp.maximum(self.stretch, 1)
        return _Rounding(
            jnp.where(stalls & ~found[:size], longer, 0),
            is_linear,
            self.is_staircase | found,
            jnp.where(found[:size], jnp.abs(expected[0, :size]), self.slack),
        )


class _Iterate(eqx.Module):
    outcome: Consistent
    rounding: _Rounding
    goes_on: Flag
    count: Int[Array, ""]


def damped_newton(
    field: Callable[[Array], Float[Array, " d"]],
    linearise: Callable[[Array], Linearised],
    guess: Float[Array, " d"],
    *,
    algebraic: Float[Array, "d d"],
    is_constraint: Bool[Array, " d"],
) -> Consistent:
    """`algebraic` projects on the unknowns, and `is_constraint` marks equations 0 = f.

    Its inputs must have no gradient.
    """
    rtol = Tolerance.of(None, None, guess.dtype).rtol
    eps = float(jnp.finfo(guess.dtype).eps)

    def iterate(old: _Iterate) -> _Iterate:
        y, slack, at = old.outcome.y, old.rounding.slack, linearise(old.outcome.y)

        def residual(value: Array) -> Float[Array, " 2*d"]:
            # In the correction, a wrong row of the matrix could hide its equation.
            constraints = jnp.where(is_constraint, value, 0)
            return jnp.concatenate([matvec(at.to_algebraic, value), constraints])

        step = matvec(at.to_algebraic, at.value)
        probes = Probes.of(y, step)
        strides = matmul(old.rounding.strides(step), algebraic.T)
        moves = jnp.concatenate([probes.moves, strides])
        changes = jax.lax.map(lambda move: field(y + move) - at.value, moves)
        terms = matvec(jnp.abs(at.to_algebraic), size_of_terms(changes[1]))
        changes = jax.vmap(residual)(changes)

        excess = jnp.abs(step) - ROUNDINGS * eps * terms - slack
        is_small = excess <= rtol * jnp.abs(y)
        is_confirmed = probes.confirm(residual(at.value), changes[:2])
        found = jnp.all(is_small) & jnp.all(is_confirmed | old.rounding.is_staircase)
        found = found & at.is_determined & all_finite((y, step))

        weights = safe_reciprocal(jnp.abs(y) + jnp.abs(step) + terms)
        weights = jnp.where(jnp.abs(step) <= slack, 0, weights)
        moved, stalls = _search_line(
            lambda x: matvec(at.to_algebraic, field(x)), y, step, weights
        )
        expected = jax.vmap(residual)(matmul(strides, at.jacobian.T))
        rounding = old.rounding.updated(stalls, changes[2:], expected)
        progresses = jnp.any((moved != y) | (stalls & (rounding.stretch < jnp.inf)))

        def at_guess(now: Flag, before: Flag) -> Flag:
            return jnp.where(old.count == 0, now, before)

        is_finite = all_finite((y, at.value, algebraic))
        outcome = Consistent(
            y=moved,
            found=found | old.outcome.found,
            is_finite=at_guess(is_finite, old.outcome.is_finite),
            is_determined=at_guess(at.is_determined, old.outcome.is_determined),
        )
        # A tight solve would take what is left for a local error, which no shorter step
        # lowers. One more iteration leaves only rounding.
        is_exact = jnp.all(excess <= eps ** (2 / 3) * jnp.abs(y))
        is_done = old.outcome.found | (found & is_exact)
        goes_on = ~is_done & progresses & outcome.is_determined
        return _Iterate(outcome, rounding, goes_on, old.count + 1)

    false = jnp.asarray(False)
    outcome = Consistent(guess, false, false, false)
    start = _Iterate(outcome, _Rounding.none(guess), ~false, jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(
        lambda x: x.goes_on & (x.count < _MAX_ITERATIONS), iterate, start
    ).outcome


class _Trial(eqx.Module):
    length: Scalar
    merit: Scalar
    # The components that this step or a longer one improved.
    improves: Bool[Array, " d"]


def _search_line(
    correction: Callable[[Array], Float[Array, " d"]],
    y: Float[Array, " d"],
    step: Float[Array, " d"],
    weights: Float[Array, " d"],
) -> tuple[Float[Array, " d"], Bool[Array, " d"]]:
    """The next iterate, and the components that no trial improved.

    It may cross a stretch where the merit is flat, as at the foot of an exponential.
    """
    before = jnp.linalg.norm(weights * step)

    def is_acceptable(trial: _Trial) -> Flag:
        goal = (1 - _SUFFICIENT * trial.length) * before
        return (trial.merit <= goal) | (trial.merit == before)

    def too_long(trial: _Trial) -> Flag:
        moves = jnp.any(y + trial.length / 2 * step != y)
        return moves & jnp.isfinite(before) & ~is_acceptable(trial)

    def halve(trial: _Trial) -> _Trial:
        length = trial.length / 2
        after = correction(y + length * step)
        improves = jnp.abs(after) < (1 - _SUFFICIENT * length) * jnp.abs(step)
        merit = jnp.linalg.norm(weights * after)
        return _Trial(length, merit, trial.improves | improves)

    length, unknown = jnp.full_like(before, 2), jnp.full_like(before, jnp.nan)
    start = _Trial(length, unknown, jnp.zeros_like(y, bool))
    last = jax.lax.while_loop(too_long, halve, start)
    moved = jnp.where(is_acceptable(last), y + last.length * step, y)
    return moved, ~last.improves & (jnp.abs(weights * step) > 0)
