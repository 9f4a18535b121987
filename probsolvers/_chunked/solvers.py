import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from .._adapter.field import Field
from .._adapter.reach import Reach
from .._adapter.solver import time_derivative
from .._bidiagonal import Thomas
from .._checks import check_tolerance
from .._grid import IterationCounts, SubSteps, as_grid
from .._implicit.checked import checked
from .._implicit.jacobian import AbstractJacobian, ForwardJacobian
from .._implicit.newton import Tolerance
from .._types import BoolLike, RealLike
from .base import AbstractChunkedSolver, Advance, advance_chunk
from .linearised import LinearSolve, by_blocks, by_substitution
from .schemes import Collocation, ForwardEuler
from .search import Found, search


class ChunkedImplicitEuler(AbstractChunkedSolver):
    """Backward Euler, vectorised over time, for training stiff models on long series.

    One Diffrax step is one chunk of `chunk_size` Euler steps of equal length. The
    answer is that of step-by-step backward Euler.

    **Arguments:**

    - `chunk_size`: how many Euler steps to solve for at once. Memory goes with it times
        the square of the state size.
    - `grid`: the times of the Euler steps, if they are not to be equal. Pass
        `stepsize_controller=solver.step_to()` with it, or use `solve_on_grid`.
    - `linear_solver`: a lineax solver for a `BlockBidiagonalOperator`.
    - `rtol`, `atol`: the tolerances of Newton's method. `None` means 1e-6 and 1e-8 in
        float64, and 1e-4 and 1e-6 in float32. A component is resolved to `rtol`,
        however small it is. If rounding in the field stalls the iteration, `atol`
        suffices.
    - `jacobian`: how to get the Jacobian of the field. Where one that you supply
        differs from JAX's own derivative, that takes its place.

    **In `diffeqsolve`:**

    - The sub-step is `dt0 / chunk_size` only if `dt0` divides the span. Otherwise
        `ConstantStepSize` shortens all steps but the first.
    - A `PIDController` bounds the largest local error of a sub-step.
    - `SaveAt(ts=...)` and dense output join the sub-steps by straight lines.
        `SaveAt(steps=True)` saves the chunks' ends.
    - After a failure, `SaveAt(t1=True)` gives the state at the start of that chunk.
    - With a `grid`, the last chunk must be longer than 100 floats of `t1`.
        `solve_on_grid` has no such limit.

    From Messner, Hu and Chen, *Time-vectorized numerical integration for systems of
    ODEs*.
    """

    _takes_mass: ClassVar[bool] = True

    chunk_size: int = eqx.field(default=32, static=True)
    _: dataclasses.KW_ONLY
    grid: Float[Array, " points"] | None = eqx.field(default=None, converter=as_grid)
    linear_solver: lx.AbstractLinearSolver = Thomas()
    rtol: RealLike | None = None
    atol: RealLike | None = None
    jacobian: AbstractJacobian = ForwardJacobian()

    def __check_init__(self) -> None:
        check_tolerance("rtol", self.rtol)
        check_tolerance("atol", self.atol)

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return time_derivative(terms, self.jacobian, t0, y0, args)

    def _scheme(
        self, field: Field, steps: SubSteps, y0: Float[Array, " d"]
    ) -> Collocation:
        return Collocation(field, checked(self.jacobian), steps, y0, 1)

    def _advance(self, scheme: Collocation, state: Any, made_jump: BoolLike) -> Advance:
        tolerance = Tolerance.of(self.rtol, self.atol, scheme.y0.dtype)
        found = search(scheme, self.linear_solver, tolerance)
        return advance_chunk(scheme, found, state)

    def _linear_solve(
        self, scheme: Collocation, ys: Float[Array, "k d"]
    ) -> LinearSolve:
        return by_blocks(scheme, ys, self.linear_solver)


class ChunkedEuler(AbstractChunkedSolver):
    """Forward Euler, in chunks: the explicit counterpart of `ChunkedImplicitEuler`.

    With `Thomas`, one sweep solves a chunk exactly, and needs no Jacobian. With any
    other `linear_solver`, Newton's method solves for the whole chunk at once.

    **Arguments:** those of `ChunkedImplicitEuler`, without the tolerances.

    From Messner, Hu and Chen, *Time-vectorized numerical integration for systems of
    ODEs*.
    """

    _takes_mass: ClassVar[bool] = False

    chunk_size: int = eqx.field(default=32, static=True)
    _: dataclasses.KW_ONLY
    grid: Float[Array, " points"] | None = eqx.field(default=None, converter=as_grid)
    linear_solver: lx.AbstractLinearSolver = Thomas()
    jacobian: AbstractJacobian = ForwardJacobian()

    def _scheme(
        self, field: Field, steps: SubSteps, y0: Float[Array, " d"]
    ) -> ForwardEuler:
        return ForwardEuler(field, checked(self.jacobian), steps, y0, 1)

    def _advance(
        self, scheme: ForwardEuler, state: Any, made_jump: BoolLike
    ) -> Advance:
        return advance_chunk(scheme, self._search(scheme), state)

    def _reach(self) -> Reach:
        return Reach.of_one_step(1, stable=2)

    def _search(self, scheme: ForwardEuler) -> Found:
        if not isinstance(self.linear_solver, Thomas):
            tolerance = Tolerance.of(None, None, scheme.y0.dtype)
            return search(scheme, self.linear_solver, tolerance)
        ys = scheme.substitute()
        # Every state after one that is not finite is not finite either.
        num_solved = jnp.sum(jnp.all(jnp.isfinite(ys), axis=1), dtype=jnp.int32)
        return Found(ys, num_solved, IterationCounts.zero())

    def _linear_solve(
        self, scheme: ForwardEuler, ys: Float[Array, "k d"]
    ) -> LinearSolve:
        if isinstance(self.linear_solver, Thomas):
            return by_substitution(scheme)
        return by_blocks(scheme, ys, self.linear_solver)
