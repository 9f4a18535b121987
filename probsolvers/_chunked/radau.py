import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from .._adapter.caller import Mode
from .._adapter.field import Field
from .._adapter.solver import time_derivative
from .._bidiagonal import AbstractBidiagonalSolver, Thomas
from .._checks import check_integer, check_tolerance
from .._collocation.matrix import AbstractLinearisation, Dense, MatrixFree
from .._grid import SubSteps, as_grid
from .._implicit.checked import checked
from .._implicit.jacobian import AbstractJacobian, ForwardJacobian
from .._implicit.newton import Tolerance
from .._types import BoolLike, RealLike
from .base import AbstractChunkedSolver, Advance, ChunkState, advance_chunk
from .linearised import LinearSolve, by_blocks, by_iteration
from .schemes import Collocation
from .search import search
from .stepwise import Stepwise, StepwiseState

_STAGES = (1, 2, 3, 5)
# Up to this many unknowns, the derivative of a step is fastest by one inverse.
_MAX_DIRECT = 32


class Radau(AbstractChunkedSolver):
    """Radau IIA, the solver for stiff problems and DAEs. It is L-stable.

    With `chunk_size=1`, give it a `diffrax.PIDController`. With a larger one, a Diffrax
    step is a chunk of steps that are solved at once, as by `ChunkedImplicitEuler`. On
    the same steps, the answer does not depend on `chunk_size`.

    **Arguments:**

    - `stages`: 1, 2, 3 or 5. The order is 2 × `stages` − 1, and `stages` between the
        steps. One stage is backward Euler. Choose 5 for an `rtol` below about 1e-7.
    - `chunk_size`, `grid`, `rtol`, `atol`, `jacobian`: as for `ChunkedImplicitEuler`.
        A single adaptive step iterates to 0.3% of its own error, and needs `rtol` and
        `atol` only if that stalls.
    - `linear_solver`: with `Thomas()` or `CyclicReduction()`, the Jacobian is a dense
        matrix. With `chunk_size=1`, any other lineax solver gets μ M − h J as a
        function, for real and complex μ. `lineax.Tridiagonal()` and `lineax.Diagonal()`
        take the Jacobian to have that form. With a larger `chunk_size`, it gets a
        `BlockBidiagonalOperator`.

    A `linear_solver` for single steps must take complex matrices that are not
    Hermitian, unless `stages=1`. Then `lineax.CG` and `lineax.Cholesky` take M − h J to
    be positive definite. A complex number is two components, so a complex diagonal
    counts as tridiagonal, and a complex tridiagonal needs GMRES. A `mass`, an
    `AnalyticJacobian` and a `ReverseJacobian` are dense with any solver.

    What a `linear_solver` gives is refined until its residual is small. So if the
    Jacobian has entries that it ignores, adaptive steps get shorter, and fixed ones may
    fail, but the answer stays right. Lineax's default pseudoinverses drop nothing here.

    A fixed step that Newton's method does not solve with one Jacobian is solved again,
    with a new one at each iteration.

    From Hairer and Wanner, *Solving ordinary differential equations II*, section IV.8.
    """

    stages: int = eqx.field(default=3, static=True)
    _: dataclasses.KW_ONLY
    chunk_size: int = eqx.field(default=1, static=True)
    grid: Float[Array, " points"] | None = eqx.field(default=None, converter=as_grid)
    linear_solver: lx.AbstractLinearSolver = Thomas()
    rtol: RealLike | None = None
    atol: RealLike | None = None
    jacobian: AbstractJacobian = ForwardJacobian()
    _takes_mass: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_integer("stages", self.stages)
        if self.stages not in _STAGES:
            raise ValueError(f"`stages` must be 1, 2, 3 or 5, got {self.stages}.")
        check_tolerance("rtol", self.rtol)
        check_tolerance("atol", self.atol)
        is_banded = isinstance(self.linear_solver, lx.Tridiagonal | lx.Diagonal)
        if is_banded and self.chunk_size != 1:
            raise ValueError(
                f"`linear_solver={type(self.linear_solver).__name__}()` needs "
                "`chunk_size=1`. The blocks of a larger chunk are dense."
            )
        is_definite = isinstance(self.linear_solver, lx.CG | lx.Cholesky)
        if is_definite and (self.stages, self.chunk_size) != (1, 1):
            raise ValueError(
                f"`linear_solver={type(self.linear_solver).__name__}(...)` needs "
                "`stages=1` and `chunk_size=1`. Otherwise the matrices are not "
                "Hermitian: use `lineax.GMRES` or `lineax.LU`."
            )

    def order(self, terms: PyTree) -> int:
        return 2 * self.stages - 1

    def error_order(self, terms: PyTree) -> int:
        return self.stages + 1

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return time_derivative(terms, self.jacobian, t0, y0, args)

    def _first_state(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> ChunkState | StepwiseState:
        if self.chunk_size > 1:
            return ChunkState.zero()
        field = self._field(terms, t0, y0, args)
        y = field.flattening.flatten(y0)[0]
        scheme = self._scheme(field, SubSteps.equal(t0, t0, 1), y)
        return StepwiseState.start(
            scheme, self._linearisation(field, t0, y), Mode.at_init()
        )

    def _scheme(
        self, field: Field, steps: SubSteps, y0: Float[Array, " d"]
    ) -> Collocation:
        return Collocation(field, checked(self.jacobian), steps, y0, self.stages)

    def _linearisation(
        self, field: Field, t: RealLike, y: Float[Array, " d"]
    ) -> AbstractLinearisation:
        t, jacobian = jnp.asarray(t, field.time_dtype), checked(self.jacobian)
        if self.chunk_size > 1 or isinstance(
            self.linear_solver, AbstractBidiagonalSolver
        ):
            return Dense.of(jacobian, field, t, y)
        return MatrixFree.of(jacobian, field, t, y, self.linear_solver)

    def _may_be_inconsistent(self, state: Any, y: Float[Array, " d"]) -> BoolLike:
        return self.chunk_size > 1 or ~state.continues_at(y)

    def _advance(self, scheme: Collocation, state: Any, made_jump: BoolLike) -> Advance:
        tolerance = Tolerance.of(self.rtol, self.atol, scheme.y0.dtype)
        if self.chunk_size > 1:
            found = search(scheme, self.linear_solver, tolerance)
            return advance_chunk(scheme, found, state)
        inputs = (scheme.field, scheme.steps.times[0], scheme.y0)
        stepwise = Stepwise(scheme, self._linearisation(*inputs), tolerance)
        return stepwise.advance(state, made_jump)

    def _linear_solve(
        self, scheme: Collocation, ys: Float[Array, "k width"]
    ) -> LinearSolve:
        inputs = (scheme.field, scheme.steps.times[0], scheme.y0)
        if self.chunk_size > 1:
            return by_blocks(scheme, ys, self.linear_solver)
        linearisation = self._linearisation(*inputs)
        # The iteration needs the field's own derivative in forward mode.
        is_forward = isinstance(self.jacobian, ForwardJacobian)
        is_dense = isinstance(linearisation, Dense)
        if is_dense and (ys.size <= _MAX_DIRECT or not is_forward):
            return by_blocks(scheme, ys, Thomas())
        return by_iteration(scheme, ys, linearisation)
