"""Solvers whose every Diffrax step is cut into sub-steps, equal or on a user's grid."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Real

from ._checks import as_array, is_traced
from ._field import time_direction
from ._solver import AbstractODESolver, StepOutput
from ._types import BoolLike, RealLike

_NOT_MONOTONIC = (
    "`grid` must be finite, and strictly increasing or strictly decreasing. Sort it, "
    "and remove repeated times. In float32, times that are close may round to one."
)
_OFF_THE_GRID = (
    "With `grid=`, every step must run from one chunk or window boundary to the next. "
    "Pass `t0=grid[0]`, `t1=grid[-1]`, `dt0=None` and `stepsize_controller="
    "solver.step_to()`, or use `solve_on_grid`. Only the latter can take a last step "
    "that is shorter than 100 floats of `t1`."
)


def as_grid(grid: Real[ArrayLike, " points"] | None) -> Float[Array, " points"] | None:
    """The user's `grid` as an array, checked as far as its values are known."""
    if grid is None:
        return None
    array = as_array(grid, "`grid` must be a vector of times")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        with jax.ensure_compile_time_eval():
            array = array.astype(float)
    if array.ndim != 1 or len(array) < 2 or jnp.iscomplexobj(array):
        raise ValueError(
            "`grid` must be a vector of at least two real times, got "
            f"{eqx.tree_pformat(array)}. For a batch of grids, use `jax.vmap`."
        )
    if not is_traced(array) and not _is_monotonic(np.asarray(array)):
        raise ValueError(_NOT_MONOTONIC)
    return array


def _is_monotonic(grid: Any) -> Any:
    ordered = (grid[1:] > grid[:-1]).all() | (grid[1:] < grid[:-1]).all()
    return ordered & (abs(grid) < np.inf).all()


class SubSteps(eqx.Module):
    """The cuts of one step. Sub-steps of length zero may pad its end."""

    times: Float[Array, "*steps k+1"]
    # Far from zero, differences of equally spaced times are not equal.
    lengths: Float[Array, "*steps k"]

    @classmethod
    def equal(cls, t0: RealLike, t1: RealLike, count: int) -> "SubSteps":
        start, end = jnp.asarray(t0), jnp.asarray(t1)
        length = (end - start) / count
        inner = start + length * jnp.arange(count, dtype=length.dtype)
        # The field may jump just after `t1`.
        inner = jnp.where(inner > end, end, inner)
        return cls(jnp.concatenate([inner, end[None]]), jnp.full(count, length))

    @classmethod
    def of_grid(
        cls, grid: Float[Array, " points"], index: Int[Array, ""], count: int
    ) -> "SubSteps":
        """Those of step `index`."""
        points = index * count + jnp.arange(count + 1, dtype=index.dtype)
        times = jnp.take(grid, points, mode="clip")
        return cls(times, jnp.diff(times))

    def first(self, count: Int[Array, ""]) -> "SubSteps":
        """The same shapes, with all but `count` sub-steps turned into padding."""
        index = jnp.arange(len(self.times), dtype=count.dtype)
        times = jnp.where(index <= count, self.times, self.times[count])
        return SubSteps(times, jnp.where(index[1:] <= count, self.lengths, 0))


def locate(times: Float[Array, " k+1"], t: RealLike, left: bool) -> Int[Array, ""]:
    """The sub-step that holds `t`. It is never one of the padding."""
    ends = times[1:]
    passed = ends < t if left else ends <= t
    return jnp.sum(passed & (ends < ends[-1]), dtype=jnp.int32)


class AbstractGridSolver(AbstractODESolver):
    """A solver that `solve_on_grid` takes."""

    grid: eqx.AbstractVar[Float[Array, " points"] | None]

    @abc.abstractmethod
    def _max_sub_steps(self) -> int:
        """The size of a chunk or window."""

    @abc.abstractmethod
    def _step_over(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: Any,
        made_jump: BoolLike,
    ) -> StepOutput:
        """`step`, given its sub-steps."""

    @abc.abstractmethod
    def _solve_on_grid(self, terms: PyTree, y0: PyTree, args: Any) -> diffrax.Solution:
        """The solution at every point of `self.grid`, without throwing."""

    def step_to(self) -> diffrax.StepTo:
        """The step-size controller that goes with `grid`."""
        if self.grid is None:
            raise ValueError(
                "`step_to()` needs a solver with a `grid`. Without one, pass `dt0` or "
                "any step-size controller."
            )
        # A traced, trained or loaded grid has not met the check in `as_grid`.
        grid = eqx.error_if(self.grid, ~_is_monotonic(self.grid), _NOT_MONOTONIC)
        return diffrax.StepTo(self._boundaries(grid))

    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: Any,
        made_jump: BoolLike,
    ) -> StepOutput:
        steps = self._sub_steps(terms, t0, t1)
        return self._step_over(terms, steps, y0, args, solver_state, made_jump)

    def _num_sub_steps(self) -> int:
        size = self._max_sub_steps()
        return size if self.grid is None else min(size, len(self.grid) - 1)

    def _boundaries(self, grid: Float[Array, " points"]) -> Float[Array, " steps+1"]:
        return jnp.concatenate([grid[: -1 : self._num_sub_steps()], grid[-1:]])

    def _forward_grid(self, terms: PyTree, t: RealLike) -> Float[Array, " points"]:
        dtype = jnp.result_type(t)
        return jnp.asarray(self.grid, dtype) * time_direction(terms, t).astype(dtype)

    def _sub_steps(
        self, terms: PyTree, t0: RealLike, t1: RealLike, check: bool = True
    ) -> SubSteps:
        count = self._num_sub_steps()
        if self.grid is None:
            return SubSteps.equal(t0, t1, count)
        grid = self._forward_grid(terms, t0)
        index = jnp.searchsorted(self._boundaries(grid), t0)
        steps = SubSteps.of_grid(grid, index, count)
        if not check:
            return steps
        # Finished members of a batch step by zero.
        moves = jnp.asarray(t0 != t1)
        fits = (steps.times[0] == t0) & (steps.times[-1] == t1)
        steps = eqx.error_if(steps, moves & ~fits, _OFF_THE_GRID)
        steps = eqx.error_if(steps, moves & ~(steps.lengths >= 0), _NOT_MONOTONIC)
        return steps.first(jnp.where(moves, count, 0))


def solve_every_step(
    terms: PyTree,
    solver: AbstractGridSolver,
    y0: PyTree,
    args: Any,
    adjoint: diffrax.AbstractAdjoint,
) -> diffrax.Solution:
    """One `diffeqsolve` over the solver's grid, with dense output and solver state."""
    controller = solver.step_to()
    boundaries = controller.ts
    num_steps = len(boundaries) - 1
    solution = diffrax.diffeqsolve(
        terms,
        _CountingSolver(solver),
        boundaries[0],
        boundaries[-1],
        None,
        y0,
        args,
        saveat=diffrax.SaveAt(dense=True, solver_state=True),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=num_steps,
        throw=False,
    )
    dense: Any = solution.interpolation
    ends = boundaries * dense.direction.astype(boundaries.dtype)
    dense = dataclasses.replace(dense, ts=jnp.where(dense.ts < jnp.inf, ends, jnp.inf))
    state, _ = solution.solver_state  # pyright: ignore[reportGeneralTypeIssues, reportOptionalIterable]
    return dataclasses.replace(solution, interpolation=dense, solver_state=state)


class _CountingSolver(diffrax.AbstractSolver):
    """Finds each step's place in the grid by counting, not by its ends.

    Diffrax moves any end that lies within 100 floats of `t1` onto `t1`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm

    solver: AbstractGridSolver

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> tuple[Any, Int[Array, ""]]:
        end = self.solver._boundaries(self.solver._forward_grid(terms, t0))[1]
        return self.solver.init(terms, t0, end, y0, args), jnp.zeros((), jnp.int32)

    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: tuple[Any, Int[Array, ""]],
        made_jump: BoolLike,
    ) -> StepOutput:
        solver, (state, index) = self.solver, solver_state
        grid = solver._forward_grid(terms, t0)
        steps = SubSteps.of_grid(grid, index, solver._num_sub_steps())
        y1, error, dense_info, state, result = solver._step_over(
            terms, steps, y0, args, state, made_jump
        )
        return y1, error, dense_info, (state, index + 1), result


class IterationCounts(eqx.Module):
    """Totals over the accepted steps."""

    num_iterations: Int[Array, ""]
    # Steps that had to be finished or redone one sub-step at a time.
    num_fallbacks: Int[Array, ""]

    @classmethod
    def zero(cls) -> "IterationCounts":
        return cls(*[jnp.zeros((), jnp.int32)] * 2)

    def __add__(self, other: "IterationCounts") -> "IterationCounts":
        return jax.tree.map(jnp.add, self, other)

    def as_stats(self) -> dict[str, Int[Array, ""]]:
        return dict(
            num_iterations=self.num_iterations, num_fallbacks=self.num_fallbacks
        )
