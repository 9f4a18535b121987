"""What the chunked solvers share: the step, its derivative, and the stored adjoint."""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.field import Field
from .._adapter.results import RESULTS, result_of_start
from .._adapter.solver import StepOutput
from .._checks import check_count, check_part
from .._grid import (
    AbstractGridSolver,
    IterationCounts,
    SubSteps,
    solve_every_step,
)
from .._implicit.derivative import with_implicit_derivative
from .._implicit.jacobian import (
    AbstractJacobian,
    check_full_jacobian,
    value_and_jacobian,
)
from .._implicit.mass import Mass
from .._tracing import stop_gradient, without_gradient
from .._types import BoolLike, RealLike
from .interpolation import EqualInterpolation, GridInterpolation
from .linearised import LinearSolve
from .schemes import AbstractScheme
from .search import Found


class AbstractChunkedSolver(AbstractGridSolver):
    """An Euler method that solves for all the sub-steps of a step at once."""

    _scheme: eqx.AbstractClassVar[type[AbstractScheme]]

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
    def _search(self, scheme: Any) -> Found:
        """Solve a chunk. It is never differentiated."""

    @abc.abstractmethod
    def _linear_solve(self, scheme: Any, ys: Float[Array, "k d"]) -> LinearSolve:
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
    ) -> IterationCounts:
        return IterationCounts.zero()

    def _max_sub_steps(self) -> int:
        return self.chunk_size

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _step_over(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: IterationCounts,
        made_jump: BoolLike,
    ) -> StepOutput:
        field = self._field(terms, steps.times[0], y0, args)
        flattening = field.flattening
        start = flattening.flatten(y0)[0]
        scheme = self._scheme(field, self.jacobian, steps, start)
        mass = None if field.mass is None else Mass.of(field.mass)
        begun = RESULTS.successful
        if mass is not None:
            consistent = mass.make_consistent(scheme.tangent_at_start, start)
            scheme = dataclasses.replace(scheme, y0=consistent.y)
            # The algebraic variables jump when the field does.
            needed = (solver_state.num_iterations == 0) | jnp.asarray(made_jump)
            begun = RESULTS.where(needed, result_of_start(consistent), begun)
        found = without_gradient(lambda: self._search(scheme))
        has_begun = begun == RESULTS.successful
        result = RESULTS.where(has_begun, _result(found), begun)
        count = jnp.where(has_begun, found.num_solved, 0)
        failed = count < len(found.ys)

        # What follows a failure becomes padding, so no derivative meets its NaNs.
        scheme = dataclasses.replace(scheme, steps=steps.first(count))
        ys = self._differentiable(scheme, _hold(scheme.y0, found.ys, count))
        error = jnp.where(failed, jnp.inf, stop_gradient(scheme.local_error(ys, mass)))
        error = jnp.where(has_begun, error, 0)
        dense_info = dict(
            times=scheme.steps.times,
            ys=jnp.concatenate([scheme.y0[None], ys]),
            failed=failed.astype(start.dtype),
            flattening=flattening,
        )
        # Diffrax would take a change in `y` for an event, and forget the failure.
        y1 = flattening.unflatten(jnp.where(failed, start, ys[-1])[None])
        counts = solver_state + found.counts
        return y1, flattening.unravel(error[None]), dense_info, counts, result

    def _field(self, terms: PyTree, t: RealLike, y: PyTree, args: Any) -> Field:
        takes_mass = self._scheme.takes_mass
        return Field(terms, t, y, args, first_order=True, takes_mass=takes_mass)

    def _differentiable(
        self, scheme: AbstractScheme, ys: Float[Array, "k d"]
    ) -> Float[Array, "k d"]:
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
            tangent = ft.partial(value_and_jacobian, self.jacobian, field, grid[0])
            start = Mass.of(field.mass).make_consistent(tangent, start).y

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
            ys = self._differentiable(self._scheme(field, self.jacobian, steps, y), ys)
            return ys[-1], (steps.times, jnp.concatenate([y[None], ys]))

        chunks = (jnp.arange(len(stored), dtype=jnp.int32), stored)
        _, (times, ys) = jax.lax.scan(revisit, start, chunks)

        rows = jnp.concatenate([start[None], ys[:, 1:].reshape(-1, len(start))])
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


def _hold(
    start: Float[Array, " d"], ys: Float[Array, "k d"], count: Int[Array, ""]
) -> Float[Array, "k d"]:
    """The first `count` states, with the last of them repeated after."""
    last = jnp.where(count == 0, start, ys[count - 1])
    solved = jnp.arange(len(ys), dtype=count.dtype) < count
    return jnp.where(solved[:, None], ys, last[None])


def _result(found: Found) -> diffrax.RESULTS:
    finite = jnp.all(jnp.isfinite(found.ys[found.num_solved]))
    failure = RESULTS.where(finite, RESULTS.nonlinear_divergence, RESULTS.nonfinite)
    return RESULTS.where(found.num_solved < len(found.ys), failure, RESULTS.successful)
