"""One `diffeqsolve` over the whole of a solver's grid."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._adapter.solver import StepOutput
from .._types import BoolLike, RealLike
from .solver import AbstractGridSolver
from .sub_steps import SubSteps


def solve_every_step(
    terms: PyTree,
    solver: AbstractGridSolver,
    y0: PyTree,
    args: Any,
    adjoint: diffrax.AbstractAdjoint,
) -> diffrax.Solution:
    """One `diffeqsolve` over the solver's grid, with dense output and solver state."""
    controller = solver._trusted_step_to()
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
