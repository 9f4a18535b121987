"""A Radau step on its own, by the simplified Newton iteration.

A solver does not see the controller's tolerances. So on adaptive steps the iteration
goes on to a small share of the step's own error, and what it leaves counts as error.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._adapter.caller import Mode
from .._adapter.rest import RestWatch
from .._collocation.error import local_error
from .._collocation.matrix import (
    MAX_INVERTED,
    AbstractLinearisation,
    AbstractNewtonMatrix,
    Dense,
)
from .._collocation.newton import (
    NEWTON_SHARE,
    Iterate,
    newton_to_tolerance,
    renewing_newton,
    simplified_newton,
)
from .._collocation.probe import contraction
from .._collocation.stages import Increments, Stages, truncation
from .._collocation.tables import lagrange_weights, radau
from .._grid import IterationCounts
from .._implicit.newton import Root, Tolerance
from .._linalg import finite_part, matmul
from .._tracing import replace_where
from .._types import BoolLike, Flag, Scalar
from .schemes import Collocation
from .search import Found

# An old factorisation serves while an iteration leaves at most this share of an error.
_MAX_CONTRACTION = 0.2
# How many times its own size an error that Newton's method leaves counts.
_REMAINDER_WEIGHT = 10
# The last step's polynomial is the guess for a step up to this many times as long.
_MAX_EXTRAPOLATION = 3


class StepwiseState(eqx.Module):
    counts: IterationCounts
    num_factorisations: Int[Array, ""]
    # Of the last step. Before the first, its length is zero.
    length: Scalar
    increments: Increments
    end: Float[Array, " d"]
    # Small matrices are not kept: to test one would cost as much as to make it.
    matrix: AbstractNewtonMatrix | None
    mode: Mode
    watch: RestWatch | None = None

    @classmethod
    def start(
        cls, scheme: Collocation, linearisation: AbstractLinearisation, mode: Mode
    ) -> "StepwiseState":
        y, stages, matrix = scheme.y0, scheme.stages_of(0, scheme.y0), None
        if isinstance(linearisation, Dense) and len(y) > MAX_INVERTED:
            shapes = jax.eval_shape(lambda: linearisation(stages, stages.times[0], y))
            matrix = jax.tree.map(jnp.zeros_like, shapes)
        counts, zeros = IterationCounts.zero(), stages.at_rest()
        length = jnp.zeros((), y.dtype)
        return cls(counts, counts.num_iterations, length, zeros, zeros[0], matrix, mode)

    @property
    def num_iterations(self) -> Int[Array, ""]:
        return self.counts.num_iterations

    def continues_at(self, y: Float[Array, " d"]) -> Flag:
        return (self.length > 0) & jnp.all(y == self.end)

    def as_stats(self) -> dict[str, Int[Array, ""]]:
        return self.counts.as_stats()


@dataclasses.dataclass(frozen=True)
class Stepwise:
    """A chunk of one sub-step."""

    scheme: Collocation
    linearisation: AbstractLinearisation
    tolerance: Tolerance

    def advance(
        self, state: StepwiseState, made_jump: BoolLike
    ) -> tuple[Found, Float[Array, " d"], StepwiseState]:
        """The step, its local error, and the state after it."""
        scheme, y = self.scheme, self.scheme.y0
        stages = scheme.stages_of(0, y)
        matrix, is_new = self._matrix(stages, state.matrix)
        if state.mode.is_adaptive:
            guess = jnp.where(made_jump, 0, _extrapolate(state, stages.length))
            last, solved = self._to_own_error(stages, matrix, guess)
            increments, remainder = last.increments, last.remainder
            counts = IterationCounts(last.count, jnp.zeros_like(last.count))
        else:
            increments, solved, counts = self._to_tolerance(stages, matrix)
            remainder = jnp.zeros_like(y)

        times, remainder = scheme.probe_times(0), _REMAINDER_WEIGHT * remainder
        error = local_error(stages, increments, matrix, times, remainder)
        ys = y[None] + increments
        state = StepwiseState(
            counts=state.counts + counts,
            num_factorisations=state.num_factorisations + is_new.astype(jnp.int32),
            length=stages.length,
            increments=finite_part(increments),
            end=finite_part(ys[-1]),
            matrix=state.matrix and jax.tree.map(finite_part, matrix),
            mode=state.mode,
        )
        solved = (solved & jnp.all(jnp.isfinite(ys))).astype(jnp.int32)
        found = Found(ys.reshape(1, -1), solved, counts)
        return found, error, state

    def _matrix(
        self, stages: Stages, old: AbstractNewtonMatrix | None
    ) -> tuple[AbstractNewtonMatrix, Flag]:
        """The one to iterate with, and whether it is new."""
        t, y = self.scheme.steps.times[0], stages.y
        if old is None:
            return self.linearisation(stages, t, y), jnp.asarray(True)
        stale = contraction(stages, old, t) > _MAX_CONTRACTION
        matrix = replace_where(stale, lambda: self.linearisation(stages, t, y), old)
        return matrix, stale

    def _to_own_error(
        self, stages: Stages, matrix: AbstractNewtonMatrix, guess: Increments
    ) -> tuple[Iterate, Flag]:
        eps, y = jnp.finfo(guess.dtype).eps, stages.y
        # That of the last step, so that an error which passes through zero counts.
        before = truncation(guess)

        def goal(increments: Increments) -> Float[Array, " d"]:
            error = jnp.maximum(truncation(increments), before)
            return NEWTON_SHARE * error + 4 * eps * stages.size(increments)

        last = simplified_newton(
            stages,
            lambda _, residual: matrix.solve(residual),
            guess,
            goal,
            noise=self.tolerance.floor(y, y),
        )
        settled = last.converged | last.contracts | last.is_within(self.tolerance, y)
        return last, settled & last.examine(stages, goal)

    def _to_tolerance(
        self, stages: Stages, matrix: AbstractNewtonMatrix
    ) -> tuple[Increments, Flag, IterationCounts]:
        """No shorter step is tried, so it falls back on the iteration of a chunk."""

        def fall_back() -> Root:
            if not isinstance(self.linearisation, Dense):
                return renewing_newton(stages, self.linearisation, self.tolerance)
            start = self.scheme.at_rest(stages.y)
            root = self.scheme.solve_alone(0, start, self.tolerance, None)
            increments = (root.value - start).reshape(first.value.shape)
            return dataclasses.replace(root, value=increments)

        first = newton_to_tolerance(stages, matrix, self.tolerance)
        root = replace_where(~first.converged, fall_back, first)
        fell_back = (~first.converged).astype(jnp.int32)
        count = first.num_iterations + fell_back * root.num_iterations
        return root.value, root.converged, IterationCounts(count, fell_back)


def _extrapolate(state: StepwiseState, length: Scalar) -> Increments:
    """The last step's polynomial, at the stages of the next."""
    stages, ratio = len(state.increments), length / state.length
    places = 1 + ratio * jnp.asarray(radau(stages)[0], length.dtype)
    guess = matmul(lagrange_weights(stages, places), state.increments)
    return jnp.where(ratio <= _MAX_EXTRAPOLATION, guess - state.increments[-1:], 0)
