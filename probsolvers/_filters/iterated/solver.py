import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..._adapter.caller import steps_are_adaptive
from ..._adapter.field import Field, ode_order
from ..._adapter.results import ScaleCheck
from ..._adapter.solver import StepOutput
from ..._checks import check_count, check_part
from ..._grid import (
    AbstractGridSolver,
    IterationCounts,
    SubSteps,
    as_grid,
    solve_every_step,
)
from ..._implicit.jacobian import AbstractJacobian, ForwardJacobian, check_full_jacobian
from ..._posterior.base import (
    AbstractProbabilisticSolver,
    ProbabilisticSolution,
    SolveRequest,
)
from ..._scan import Schedule
from ..._tracing import replace_where, without_gradient
from ..._types import BoolLike, RealLike
from ..base import check_covariance_size
from ..calibration import (
    AbstractCalibration,
    ErrorMatchedScale,
    FixedScale,
    MLEScale,
    differentiates_solution,
)
from ..dense_smoothing import smooth_dense_output
from ..initialisation import AbstractInitialisation, AutomaticInit
from ..solvers import EK1
from ..state import SLIVER, FilterState
from ..stepper import Stepper
from .advance import WindowAdvance, WindowState, advance
from .fixed_point import solve_with_posterior
from .interpolation import WindowInterpolation, as_filter_steps
from .layout import without_slivers
from .sensitivity import with_sensitivity
from .window import Window

_MAX_DERIVATIVES = 8


class _MatchedMLEScale(MLEScale):
    """What `ErrorMatchedScale` steps with here. `smooth` must know to refuse it."""

    _matches_error: ClassVar[bool] = True


class ParaIEKS(AbstractGridSolver, AbstractProbabilisticSolver):
    """The iterated extended Kalman smoother, parallel in time, for accelerators.

    One Diffrax step is one window of `window_size` sub-steps. It linearises the ODE
    along the whole window, smooths by a scan of logarithmic span, and repeats. That is
    far more work than `EK1` does, so on a CPU choose `EK1`.

    **Arguments:**

    - `num_derivatives`: how many derivatives to model, from 1 to 8. It is the order.
    - `window_size`: how many sub-steps to solve for at once.
    - `grid`: the times of the sub-steps, if they are not to be equal. Pass
        `stepsize_controller=solver.step_to()` with it, or use `solve_on_grid`.
    - `max_iterations`: for each window.
    - `fallback`: whether a window that does not converge, or converges to a trajectory
        that cannot be trusted, is redone by `EK1`. Otherwise it fails.
    - `calibration`: `MLEScale()` or `FixedScale(scale)`, with one scale, or
        `ErrorMatchedScale()`.
    - `constant_scale`: `False` gives every sub-step the same noise in `y`, whatever its
        length, as adaptive steps always do. Choose that on a log-spaced grid.
    - `parallel`: `False` gives the same answer by a sequential scan, with less work.
    - `mesh`: spread each window's sub-steps over the devices of this mesh.
    - `jacobian`, `initialisation`, `check_divergence`, `max_covariance_size`: as for
        `EK1`. The divergence check applies to the fall-back.

    From Bosch et al., *Parallel-in-time probabilistic numerical ODE solvers*.
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = WindowInterpolation

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    window_size: int = eqx.field(default=64, static=True)
    grid: Float[Array, " points"] | None = eqx.field(default=None, converter=as_grid)
    max_iterations: int = eqx.field(default=20, static=True)
    fallback: bool = eqx.field(default=True, static=True)
    calibration: AbstractCalibration = MLEScale()
    jacobian: AbstractJacobian = ForwardJacobian()
    constant_scale: bool = eqx.field(default=True, static=True)
    parallel: bool = eqx.field(default=True, static=True)
    mesh: Mesh | None = eqx.field(default=None, static=True)
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    max_covariance_size: int = eqx.field(default=256, static=True)

    def __check_init__(self) -> None:
        for name in ("num_derivatives", "window_size", "max_iterations"):
            check_count(name, getattr(self, name))
        if self.num_derivatives > _MAX_DERIVATIVES:
            raise ValueError(
                f"`num_derivatives` must be between 1 and {_MAX_DERIVATIVES}, got "
                f"{self.num_derivatives}. `EK1` takes more."
            )
        check_part("fallback", self.fallback, bool, "False")
        check_part("constant_scale", self.constant_scale, bool, "False")
        check_part("parallel", self.parallel, bool, "False")
        if self.mesh is not None:
            check_part("mesh", self.mesh, Mesh, "jax.make_mesh((4,), ('time',))")
        calibration = self.calibration
        check_part("calibration", calibration, AbstractCalibration, "MLEScale()")
        if (
            not isinstance(calibration, MLEScale | FixedScale | ErrorMatchedScale)
            or calibration.per_dimension
        ):
            raise ValueError(
                "`ParaIEKS` needs one scale for all steps and components: pass "
                "`calibration=MLEScale()`, `FixedScale(number)` or "
                "`ErrorMatchedScale()`. A scale that follows each step is sequential "
                "by nature, and is for `EK1`."
            )
        check_full_jacobian("ParaIEKS", self.jacobian)
        self._filter()  # It checks the other arguments.

    def order(self, terms: PyTree) -> int:
        return self.num_derivatives

    def error_order(self, terms: PyTree) -> int:
        return self.num_derivatives + 2 - ode_order(terms)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> WindowState:
        return self._start(terms, t0, t1, y0, args, steps_are_adaptive())

    def _start(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        is_adaptive: bool,
    ) -> WindowState:
        stepper = self._stepper(terms, t0, y0, args)
        y = stepper.field.flattening.flatten(y0)
        end = without_slivers(self._sub_steps(terms, t0, t1, check=False)).times[1]
        if differentiates_solution(self.calibration, is_adaptive):
            state = without_gradient(lambda: stepper.start(t0, end, y))
        else:
            state = stepper.start(t0, end, y)
        return WindowState(state, IterationCounts.zero())

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self.parallel, self.mesh)

    def _max_sub_steps(self) -> int:
        return self.window_size

    def _filter(self) -> EK1:
        """The sequential filter of the same model."""
        matched = self.calibration._matches_error
        return EK1(
            self.num_derivatives,
            calibration=_MatchedMLEScale() if matched else self.calibration,
            initialisation=self.initialisation,
            check_divergence=self.check_divergence,
            jacobian=self.jacobian,
            max_covariance_size=self.max_covariance_size,
        )

    def _stepper(self, terms: PyTree, t: RealLike, y: PyTree, args: Any) -> Stepper:
        size = Field(terms, t, y, args).flattening.size
        check_covariance_size(
            "ParaIEKS", size, self.num_derivatives, self.max_covariance_size
        )
        return self._filter()._stepper(terms, t, y, args)

    def _step_over(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: WindowState,
        made_jump: BoolLike,
    ) -> StepOutput:
        out = self._advance(
            terms, steps, y0, args, solver_state, made_jump, steps_are_adaptive()
        )
        return out.y, out.error, dict(trace=out.trace), out.state, out.result

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _advance(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: WindowState,
        made_jump: BoolLike,
        is_adaptive: bool,
    ) -> WindowAdvance:
        t0, on_grid = steps.times[0], self.grid is not None
        stepper = self._stepper(terms, t0, y0, args)
        flattening = stepper.field.flattening
        y = flattening.flatten(y0)
        state = solver_state.filter.facing(flattening.direction, stepper.blocks)

        def restart() -> FilterState:
            return stepper.restart(t0, without_slivers(steps).times[1], y, state)

        def step() -> WindowAdvance:
            fresh = replace_where(made_jump, restart, state)
            # Equal sub-steps are all needed, however short beside the last window's.
            kept = without_slivers(steps, SLIVER * fresh.dt if on_grid else 0)
            # A controller keeps the local errors level, so the noise must be level too.
            constant = self.constant_scale and not is_adaptive
            window = Window(stepper, self._schedule, on_grid, constant, kept, y, fresh)
            counts = solver_state.counts
            return advance(window, counts, self.max_iterations, self.fallback)

        if not differentiates_solution(self.calibration, is_adaptive):
            return step()
        out, exact = without_gradient(step), self._filter()._has_exact_jacobian
        return with_sensitivity(stepper, t0, steps.times[-1], y, state, out, exact)

    def _probsolve(self, request: SolveRequest) -> tuple[diffrax.Solution, PyTree]:
        return solve_with_posterior(self, request)

    def _scale_check(self) -> ScaleCheck | None:
        return self.calibration._scale_check()

    def _solve_on_grid(self, terms: PyTree, y0: PyTree, args: Any) -> diffrax.Solution:
        grid: Any = self.grid
        solution: Any = solve_every_step(terms, self, y0, args, diffrax.DirectAdjoint())
        steps, state = as_filter_steps(solution.interpolation), solution.solver_state
        posterior = smooth_dense_output(steps, grid, self._schedule)
        ts = jnp.where(posterior._reached, grid, jnp.inf)
        solution = dataclasses.replace(
            solution,
            t0=grid[0],
            t1=grid[-1],
            ts=ts,
            ys=posterior.mean,
            stats=solution.stats | state.counts.as_stats(),
            result=state.filter.check_overflow(solution.result),
            solver_state=None,
        )
        return ProbabilisticSolution.of(solution, dataclasses.replace(posterior, ts=ts))
