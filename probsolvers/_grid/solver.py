"""Solvers whose every Diffrax step is cut into sub-steps, equal or on a user's grid."""

import abc
import dataclasses
from typing import Any, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.caller import resumable
from .._adapter.field import time_direction
from .._adapter.held import holding_free_ends
from .._adapter.reach import Reach
from .._adapter.solver import AbstractODESolver, StepOutput
from .._adapter.trusted import TrustedStepTo
from .._types import BoolLike, RealLike
from .sub_steps import NOT_MONOTONIC, SubSteps, checked

_OFF_THE_GRID = (
    "With `grid=`, every step must run from one chunk or window boundary to the next. "
    "Pass `t0=grid[0]`, `t1=grid[-1]`, `dt0=None` and `stepsize_controller="
    "solver.step_to()`, or use `solve_on_grid`. Only the latter can take a last step "
    "that is shorter than 100 floats of `t1`."
)


class AbstractGridSolver(AbstractODESolver):
    """A solver that `solve_on_grid` takes."""

    grid: eqx.AbstractVar[Float[Array, " points"] | None]

    @abc.abstractmethod
    def _max_sub_steps(self) -> int:
        """The size of a chunk or window."""

    @abc.abstractmethod
    def _reach(self) -> Reach:
        """That of a sub-step."""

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
        return diffrax.StepTo(self._boundaries(checked(self.grid)))

    def _trusted_step_to(self) -> diffrax.StepTo:
        """For a grid that has been checked."""
        assert self.grid is not None
        return TrustedStepTo(self._boundaries(self.grid))

    @holding_free_ends
    @resumable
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
        steps = eqx.error_if(steps, moves & ~(steps.lengths >= 0), NOT_MONOTONIC)
        return steps.first(jnp.where(moves, count, 0))


class IterationCounts(eqx.Module):
    """Totals over the accepted steps."""

    num_iterations: Int[Array, ""]
    # Steps that had to be finished or redone one sub-step at a time.
    num_fallbacks: Int[Array, ""]

    @classmethod
    def zero(cls) -> Self:
        return cls(*[jnp.zeros((), jnp.int32)] * 2)

    def __add__(self, other: "IterationCounts") -> Self:
        return dataclasses.replace(
            self,
            num_iterations=self.num_iterations + other.num_iterations,
            num_fallbacks=self.num_fallbacks + other.num_fallbacks,
        )

    def as_stats(self) -> dict[str, Int[Array, ""]]:
        return dict(
            num_iterations=self.num_iterations, num_fallbacks=self.num_fallbacks
        )
