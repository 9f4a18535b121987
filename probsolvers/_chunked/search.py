"""Finds the root of a chunk that a step-by-step solver would find.

Newton runs on the whole chunk from a constant guess. Every sub-step that it leaves
unsettled, or that may have landed on another root, is then solved alone.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float, Int

from .._grid import IterationCounts
from .._implicit.newton import Change, Tolerance
from .._implicit.residual import Correction, is_small
from .._linalg import inverse, matvec
from .._tracing import if_all, select
from .._types import Flag, Scalar
from .blocks import factorise, invert_blocks, solve_factorised
from .schemes import AbstractScheme

_MAX_JACOBIANS = 20
# An old Jacobian serves while each correction is at most this share of the last: for
# small blocks, which are cheap to invert anew, and for large ones.
_CONTRACTIONS = (1e-3, 0.1)
# It converges only linearly, so it must go on to this share of the tolerance.
_REMAINDERS = (1e-5, 1e-4)
# A step has overshot if it misses its equation by this share of the largest increment.
_OVERSHOT = 0.5
# Two answers within this many tolerances are the same root.
_SAME_ROOT = 10
# From this size, inverting dominates.
_LARGE_BLOCK = 8
# Blocks this close share one inverse.
_SAME_BLOCK = 1e-6


class Found(eqx.Module):
    # Only the first `num_solved` are answers. The next shows what went wrong.
    ys: Float[Array, "k width"]
    num_solved: Int[Array, ""]
    counts: IterationCounts


class _Iterate(eqx.Module):
    ys: Float[Array, "k width"]
    correction: Correction
    change: Change
    settled: Bool[Array, " k"]
    num_iterations: Int[Array, ""]

    @property
    def unfinished(self) -> Flag:
        # No iteration cures a NaN.
        return jnp.any(~self.settled & jnp.isfinite(self.ys[:, 0]))

    @property
    def largest_change(self) -> Scalar:
        return jnp.max(self.change.mixed)


def search(
    scheme: AbstractScheme, linear_solver: lx.AbstractLinearSolver, tolerance: Tolerance
) -> Found:
    iterate, inverses = _solve_together(scheme, linear_solver, tolerance)
    size = jnp.maximum(jnp.abs(iterate.ys), jnp.abs(scheme.starts(iterate.ys)))
    is_resolved = is_small(iterate.correction.step, size, tolerance.rtol)
    inputs = (scheme.residual, size, scheme.rounding(size), is_resolved)
    settled = iterate.settled & iterate.correction.is_root(*inputs)
    iterate = dataclasses.replace(iterate, settled=settled)
    doubtful = scheme.may_be_other_roots(iterate.ys, inverses, tolerance)
    return _solve_alone(scheme, tolerance, iterate, doubtful | ~iterate.settled)


def _solve_together(
    scheme: AbstractScheme, linear_solver: lx.AbstractLinearSolver, tolerance: Tolerance
) -> tuple[_Iterate, Float[Array, "k width width"]]:
    """Also returns the inverses of the last diagonal blocks."""
    y0 = scheme.at_rest(scheme.y0)
    large = len(y0) >= _LARGE_BLOCK
    contraction, remainder = _CONTRACTIONS[large], _REMAINDERS[large]

    def correct(old: _Iterate, residual: Array, factors: Any) -> _Iterate:
        step = solve_factorised(linear_solver, factors, residual)
        ys = old.ys - step
        change = tolerance.measure(step, ys, scheme.starts(ys))
        settled = change.settled(old.change) | (old.settled & (change.mixed <= 1))
        correction = old.correction.then(old.ys, residual, step)
        return _Iterate(ys, correction, change, settled, old.num_iterations + 1)

    def chord_step(
        old: _Iterate, factors: Any, inverses: Array
    ) -> tuple[_Iterate, Flag]:
        residual = scheme.residual(old.ys)
        new = correct(old, residual, factors)
        rate = new.largest_change / old.largest_change
        settled = new.settled & (rate * new.change.relative <= remainder)
        new = dataclasses.replace(new, settled=settled)
        contracts = rate <= contraction
        misses = matvec(inverses, residual)
        new = select(contracts, new, _cut_back(scheme, tolerance, old, misses))
        return new, contracts & new.unfinished

    def newton_step(carry: tuple[_Iterate, Array, Array]) -> tuple:
        old, _, num_jacobians = carry
        residual, operator = scheme.linearise(old.ys, guarded=True)
        inverses = _invert(operator.diagonal)
        factors = factorise(linear_solver, operator, inverses, scheme.unit_coupling)
        new = correct(old, residual, factors)
        # Newton's method squares its rate.
        promising = new.largest_change < contraction**0.5 * old.largest_change
        new, _ = jax.lax.while_loop(
            lambda carry: carry[1],
            lambda carry: chord_step(carry[0], factors, inverses),
            (new, promising & new.unfinished),
        )
        return new, inverses, num_jacobians + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Flag:
        iterate, _, num_jacobians = carry
        return iterate.unfinished & (num_jacobians < _MAX_JACOBIANS)

    count, zero = len(scheme.lengths), jnp.zeros((), jnp.int32)
    guess = jnp.broadcast_to(y0, (count, len(y0)))
    unknown, unsettled = Change.unknown((count,), y0.dtype), jnp.zeros(count, bool)
    start = _Iterate(guess, Correction.before(guess), unknown, unsettled, zero)
    no_inverses = jnp.zeros((count, len(y0), len(y0)), y0.dtype)
    return jax.lax.while_loop(unfinished, newton_step, (start, no_inverses, zero))[:2]


def _cut_back(
    scheme: AbstractScheme,
    tolerance: Tolerance,
    iterate: _Iterate,
    misses: Float[Array, "k width"],
) -> _Iterate:
    """Hold the state from where the linearised equations stopped being right.

    Past a kink they overshoot far, and Newton's method returns only slowly.
    """
    ys, starts = iterate.ys, scheme.starts(iterate.ys)
    indices = jnp.arange(len(ys), dtype=jnp.int32)
    allowed = _OVERSHOT * jnp.max(jnp.abs(ys - starts)) + tolerance.allowance(
        ys, starts
    )
    sound = jnp.all(jnp.abs(misses) <= allowed, axis=1)
    # The first step always stays, or the iteration would start over.
    last = jnp.maximum(jnp.min(jnp.where(sound, len(ys), indices)) - 1, 0)
    kept = indices <= last
    ys = jnp.where(kept[:, None], ys, scheme.at_rest(ys[last])[None])
    return dataclasses.replace(iterate, ys=ys, settled=iterate.settled & kept)


def _invert(blocks: Float[Array, "k width width"]) -> Float[Array, "k width width"]:
    if blocks.shape[-1] < _LARGE_BLOCK:
        return invert_blocks(blocks)
    # At the constant guess on equal steps, the blocks are often all the same.
    gaps = jnp.abs(blocks - blocks[:1]) - _SAME_BLOCK * jnp.abs(blocks[:1])
    return if_all(
        jnp.all(gaps <= 0),
        lambda: jnp.broadcast_to(inverse(blocks[:1]), blocks.shape),
        lambda: invert_blocks(blocks),
    )


class _Progress(eqx.Module):
    ys: Float[Array, "k width"]
    index: Int[Array, ""]
    # Whether every answer so far is the one that the whole chunk gave.
    intact: Flag
    failed: Flag
    num_iterations: Int[Array, ""]


def _solve_alone(
    scheme: AbstractScheme,
    tolerance: Tolerance,
    iterate: _Iterate,
    doubtful: Bool[Array, " k"],
) -> Found:
    """Check each doubtful sub-step. From the first that is wrong, redo them all."""
    count = len(doubtful)
    indices = jnp.arange(count, dtype=jnp.int32)

    def next_doubtful(first: Array | int) -> Int[Array, ""]:
        return jnp.min(jnp.where(doubtful & (indices >= first), indices, count))

    def solve_one(old: _Progress) -> _Progress:
        index = old.index
        end = old.ys[index - 1, -len(scheme.y0) :]
        start = scheme.at_rest(jnp.where(index == 0, scheme.y0, end))
        earlier = old.ys[index]

        def agrees(y: Array) -> Flag:
            gap = tolerance.measure(y - earlier, y, start).relative
            return old.intact & iterate.settled[index] & (gap <= _SAME_ROOT)

        root = scheme.solve_alone(index, start, tolerance, agrees)
        intact = agrees(root.value) & root.converged
        y = jnp.where(intact, earlier, root.value)
        following = jnp.where(intact, next_doubtful(index + 1), index + 1)
        return _Progress(
            ys=jax.lax.dynamic_update_index_in_dim(old.ys, y, index, 0),
            index=jnp.where(root.converged, following, index),
            intact=intact,
            failed=~root.converged,
            num_iterations=old.num_iterations + root.num_iterations,
        )

    true = jnp.asarray(True)
    start = _Progress(iterate.ys, next_doubtful(0), true, ~true, iterate.num_iterations)
    end = jax.lax.while_loop(lambda x: (x.index < count) & ~x.failed, solve_one, start)
    counts = IterationCounts(end.num_iterations, (~end.intact).astype(jnp.int32))
    return Found(end.ys, end.index, counts)
