"""What the chunked solvers share: the step, its derivative, and the stored adjoint."""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.field import Field
from .._adapter.guess import with_checked_start
from .._adapter.reach import Reach
from .._adapter.rest import RestWatch, watched
from .._adapter.results import RESULTS, fail_if, result_of_start
from .._adapter.solver import StepOutput
from .._adapter.start import raise_unless_finite
from .._checks import check_count, check_part
from .._grid import (
    AbstractGridSolver,
    IterationCounts,
    SubSteps,
    solve_every_step,
)
from .._implicit.checked import checked
from .._implicit.derivative import with_implicit_derivative
from .._implicit.jacobian import (
    AbstractJacobian,
    check_full_jacobian,
    value_and_jacobian,
)
from .._tracing import all_finite, replace_where, without_gradient
from .._types import BoolLike, RealLike
from .interpolation import EqualInterpolation, GridInterpolation
from .linearised import LinearSolve
from .schemes import AbstractScheme
from .search import Found

# A solved chunk, its local error, and the solver's state after it.
Advance: TypeAlias = tuple[Found, Float[Array, " d"], Any]
# The count of iterations in a state whose first step must fail.
_REFUSED = -1


class ChunkState(IterationCounts):
    watch: RestWatch | None = None


class AbstractChunkedSolver(AbstractGridSolver):
    """A method that solves for all the sub-steps of a step at once."""

    _takes_mass: eqx.AbstractClassVar[bool]

    chunk_size: eqx.AbstractVar[int]
    linear_solver: eqx.AbstractVar[lx.AbstractLinearSolver]
    jacobian: eqx.AbstractVar[AbstractJacobian]

    def __check_init__(self) -> None:
        check_count("chunk_size", self.chunk_size)
        check_part(
            "linear_solver", self.linear_solver, lx.AbstractLinearSolver, "Thomas()"
        )
        check_full_jacobian(type(self).__name__, self.jacobian)

    @abc.abstractmethod
    def _scheme(
        self, field: Field, steps: SubSteps, y0: Float[Array, " d"]
    ) -> AbstractScheme:
        """The equations of a chunk."""

    @abc.abstractmethod
    def _advance(self, scheme: Any, state: Any, made_jump: BoolLike) -> Advance:
        """Solve a chunk. It is never differentiated."""

    @abc.abstractmethod
    def _linear_solve(self, scheme: Any, ys: Float[Array, "k width"]) -> LinearSolve:
        """The `solve_linearised` of a chunk, for `with_implicit_derivative`."""

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return EqualInterpolation if self.grid is None else GridInterpolation

    def order(self, terms: PyTree) -> int:
        return 1

    def error_order(self, terms: PyTree) -> int:
        return 2

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> Any:
        inputs = (terms, t0, t1, y0, args)
        state = raise_unless_finite(self._first_state(*inputs), t0, t1, y0)
        watch = RestWatch.at_init(self, terms, t0, y0, args)
        state = dataclasses.replace(state, watch=watch)
        return with_checked_start(state, _num_iterations, _REFUSED, self, inputs)

    def _first_state(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> Any:
        return ChunkState.zero()

    def _reach(self) -> Reach:
        return Reach.of_one_step(self.order(None))

    def _may_be_inconsistent(self, state: Any, y: Float[Array, " d"]) -> BoolLike:
        """Whether to solve for the algebraic variables at the start of this step."""
        return True

    def _max_sub_steps(self) -> int:
        return self.chunk_size

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _step_over(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: Any,
        made_jump: BoolLike,
    ) -> StepOutput:
        field = self._field(terms, steps.times[0], y0, args)
        flattening = field.flattening
        start = flattening.flatten(y0)[0]
        scheme, begun = self._scheme(field, steps, start), RESULTS.successful
        if field.mass is not None:
            scheme, begun = self._make_consistent(scheme, solver_state, made_jump)
        # This reads the count, so that JAX keeps the check in `init`.
        is_bad = (solver_state.num_iterations == 0) & ~all_finite(start)
        begun = RESULTS.where(is_bad, RESULTS.nonfinite, begun)
        found, error, state = without_gradient(
            lambda: self._advance(scheme, solver_state, made_jump)
        )
        has_begun = begun == RESULTS.successful
        result = RESULTS.where(has_begun, _result(found), begun)
        count = jnp.where(has_begun, found.num_solved, 0)
        failed = count < len(found.ys)

        scheme, ys = scheme.until(count, found.ys)
        points = scheme.points(self._differentiable(scheme, ys))
        error = jnp.where(has_begun, jnp.where(failed, jnp.inf, error), 0)
        dense_info = dict(
            times=scheme.steps.times,
            ys=points,
            failed=failed.astype(start.dtype),
            flattening=flattening,
        )
        # Diffrax would take a change in `y` for an event, and forget the failure.
        y1 = flattening.unflatten(jnp.where(failed, start, points[-1])[None])
        inputs = (terms, steps.times[0], steps.times[-1], y0, args)
        error, count = flattening.unravel(error[None]), len(steps.lengths)
        watch, y1, error = watched(
            solver_state.watch, self, self._reach(), inputs, made_jump, y1, error, count
        )
        return y1, error, dense_info, dataclasses.replace(state, watch=watch), result

    def _make_consistent(
        self, scheme: AbstractScheme, state: Any, made_jump: BoolLike
    ) -> tuple[AbstractScheme, diffrax.RESULTS]:
        def solve() -> tuple[Array, diffrax.RESULTS]:
            found = scheme.field.split_mass().make_consistent(
                scheme.tangent_at_start, scheme.y0
            )
            # The algebraic variables jump when the field does.
            matters = (state.num_iterations == 0) | jnp.asarray(made_jump)
            return found.y, RESULTS.where(matters, result_of_start(found), fine)

        fine = RESULTS.successful
        needed = self._may_be_inconsistent(state, scheme.y0)
        needed = needed is True or needed | made_jump
        y0, result = replace_where(needed, solve, (scheme.y0, fine))
        result = fail_if(state.num_iterations == _REFUSED, RESULTS.nonfinite, result)
        return dataclasses.replace(scheme, y0=y0), result

    def _field(self, terms: PyTree, t: RealLike, y: PyTree, args: Any) -> Field:
        return Field(terms, t, y, args, first_order=True, takes_mass=self._takes_mass)

    def _differentiable(
        self, scheme: AbstractScheme, ys: Float[Array, "k width"]
    ) -> Float[Array, "k width"]:
        """A chunk's solution. Its derivative's transpose is the chunked adjoint."""
        solve_linearised = self._linear_solve(scheme, ys)
        return with_implicit_derivative(ys, scheme.residual, solve_linearised)

    def _solve_on_grid(self, terms: PyTree, y0: PyTree, args: Any) -> diffrax.Solution:
        grid: Any = self.grid
        # Nothing differentiates this loop, and `ForwardMode`'s is the plainest.
        plain = diffrax.ForwardMode()
        solution = without_gradient(
            lambda: solve_every_step(terms, self, y0, args, plain)
        )
        dense: Any = solution.interpolation
        field = self._field(terms, grid[0], y0, args)
        start, count = field.flattening.flatten(y0)[0], self._num_sub_steps()
        if field.mass is not None:
            tangent = ft.partial(
                value_and_jacobian, checked(self.jacobian), field, grid[0]
            )
            start = field.split_mass().make_consistent(tangent, start).y

        times, stored = dense.infos["times"], dense.infos["ys"]
        taken = times[:, 0] < jnp.inf
        num_solved = jnp.sum(times[:, 1:] > times[:, :-1], axis=1, dtype=jnp.int32)
        total = jnp.sum(num_solved, dtype=jnp.int32)
        reached = jnp.arange(len(grid), dtype=jnp.int32) <= total
        # Past a failure, the grid and the state stand still.
        safe_grid = jnp.where(reached, grid, grid[total])
        stored = jnp.where(
            taken[:, None, None], stored[:, 1:], stored[jnp.sum(taken) - 1, -1:][None]
        )

        # With the checkpoint, the backward pass holds one chunk's Jacobians at a time.
        @jax.checkpoint
        def revisit(y: Array, chunk: tuple[Array, Array]) -> tuple[Array, tuple]:
            index, ys = chunk
            steps = SubSteps.of_grid(safe_grid, index, count)
            scheme = self._scheme(field, steps, y)
            points = scheme.points(self._differentiable(scheme, ys.reshape(count, -1)))
            return points[-1], (steps.times, points)

        chunks = (jnp.arange(len(stored), dtype=jnp.int32), stored)
        _, (times, ys) = jax.lax.scan(revisit, start, chunks)

        stages = stored.shape[1] // count
        ends = ys[:, stages::stages].reshape(-1, len(start))
        rows = jnp.concatenate([start[None], ends])
        rows = jnp.where(reached[:, None], rows[: len(grid)], jnp.inf)
        times = times * dense.direction.astype(times.dtype)
        dense = dataclasses.replace(dense, infos=dense.infos | dict(times=times, ys=ys))
        return dataclasses.replace(
            solution,
            t0=grid[0],
            t1=grid[-1],
            ts=jnp.where(reached, grid, jnp.inf),
            ys=field.flattening.unravel(rows[:, None]),
            interpolation=dense,
            stats=solution.stats | solution.solver_state.as_stats(),  # pyright: ignore[reportOptionalMemberAccess]
            solver_state=None,
        )


def advance_chunk(
    scheme: AbstractScheme, found: Found, counts: IterationCounts
) -> Advance:
    return found, scheme.local_error(found.ys), counts + found.counts


def _num_iterations(state: Any) -> Int[Array, ""]:
    return state.num_iterations


def _result(found: Found) -> diffrax.RESULTS:
    finite = jnp.all(jnp.isfinite(found.ys[found.num_solved]))
    failure = RESULTS.where(finite, RESULTS.nonlinear_divergence, RESULTS.nonfinite)
    return RESULTS.where(found.num_solved < len(found.ys), failure, RESULTS.successful)
