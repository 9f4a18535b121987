import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .._adapter.caller import Mode
from .._adapter.field import Field
from .._adapter.reach import Reach
from .._adapter.rest import watched
from .._adapter.solver import StepOutput
from .._checks import check_count, check_part
from .._filter.calibration import (
    AbstractCalibration,
    ErrorMatchedScale,
    FixedScale,
    MLEScale,
)
from .._filter.filter import Filter
from .._filter.short_step import without_short_steps
from .._filter.state import FilterState
from .._grid import (
    AbstractGridSolver,
    IterationCounts,
    SubSteps,
    as_grid,
    solve_every_step,
)
from .._implicit.jacobian import AbstractJacobian, ForwardJacobian, check_full_jacobian
from .._model.initialisation import AbstractInitialisation, AutomaticInit
from .._posterior.base import ProbabilisticSolution, SolveRequest
from .._scan import Schedule
from .._smoother.dense import smooth_dense_output
from .._smoother.iterated.advance import WindowAdvance, WindowState, advance
from .._smoother.iterated.fixed_point import smooth_windows
from .._smoother.iterated.interpolation import WindowInterpolation, as_filter_steps
from .._smoother.iterated.layout import Layout
from .._smoother.iterated.variational import with_radau_derivative
from .._smoother.iterated.window import Window
from .._tracing import replace_where, without_gradient
from .._types import BoolLike, RealLike
from .base import AbstractGaussianSolver, check_covariance_size, dropping_error
from .filters import EK1

_MAX_DERIVATIVES = 8


class _MatchedMLEScale(MLEScale):
    """What `ErrorMatchedScale` steps with here. `smooth` must know that it was that."""

    matches_error: ClassVar[bool] = True


class ParaIEKS(AbstractGridSolver, AbstractGaussianSolver):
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
    - `calibration`: `ErrorMatchedScale()`, or with one scale `MLEScale()`, which is the
        paper's, or `FixedScale(scale)`. All give the same means.
    - `constant_scale`: `False` gives every sub-step the same noise in `y`, whatever its
        length, as adaptive steps always do. Choose that on a log-spaced grid.
    - `parallel`: `False` gives the same answer by a sequential scan, with less work.
    - `mesh`: spread each window's sub-steps over the devices of this mesh.
    - `jacobian`, `initialisation`, `check_divergence`, `max_covariance_size`: as for
        `EK1`. The divergence check applies to the fall-back.

    **Details:**

    - `diffeqsolve` gives the mean given the steps up to the end of each time's window.
        `probsolve` and `solve_on_grid` give it given all steps, and report
        `stats["num_fallbacks"]` and `stats["num_iterations"]`.
    - With a `grid`, the scale is one number. On other fixed steps it changes once the
        sub-steps differ from the first by over a factor of 2, or have changed length
        three times, so let `dt0` divide the span. `MLEScale` then fits one factor on
        all windows, and `FixedScale` sets the last one's. `posterior.output_scale`
        shows it.
    - A grid point that follows another by under 1% of the step before is interpolated.
    - A component that is truly zero can make the guard reject every window.
    - On fixed steps, a derivative takes about as many passes over a window as the solve
        did, and several times as long to compile. On adaptive steps it is sequential.
    - With a `mesh`, choose a `window_size` that the number of devices divides. Each
        device scans its share, in parallel or in sequence as `parallel` says.

    From Bosch et al., *Parallel-in-time probabilistic numerical ODE solvers*.
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = WindowInterpolation

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    window_size: int = eqx.field(default=64, static=True)
    grid: Float[Array, " points"] | None = eqx.field(default=None, converter=as_grid)
    max_iterations: int = eqx.field(default=20, static=True)
    fallback: bool = eqx.field(default=True, static=True)
    calibration: AbstractCalibration = ErrorMatchedScale()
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

    step = dropping_error(AbstractGridSolver.step)

    def _start(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        mode: Mode,
    ) -> WindowState:
        self._bind(terms, t0, y0, args, mode)  # It checks the terms and the size.
        end = without_short_steps(self._sub_steps(terms, t0, t1, check=False)).times[1]
        state = self._filter()._start(terms, t0, end, y0, args, mode)
        return WindowState(state, IterationCounts.zero(), jnp.zeros((), jnp.int32))

    def solve_with_posterior(
        self, request: SolveRequest
    ) -> tuple[diffrax.Solution, PyTree]:
        filter = self._bind_request(request)
        return smooth_windows(self, filter, self._schedule, request)

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self.parallel, self.mesh)

    def _max_sub_steps(self) -> int:
        return self.window_size

    def _reach(self) -> Reach:
        return self._filter()._reach()

    def _filter(self) -> EK1:
        """The sequential filter of the same model."""
        calibration = self.calibration
        if isinstance(calibration, ErrorMatchedScale):
            calibration = _MatchedMLEScale(exact_gradient=calibration.exact_gradient)
        return EK1(
            self.num_derivatives,
            calibration=calibration,
            initialisation=self.initialisation,
            check_divergence=self.check_divergence,
            jacobian=self.jacobian,
            max_covariance_size=self.max_covariance_size,
        )

    def _bind(
        self, terms: PyTree, t: RealLike, y: PyTree, args: Any, mode: Mode
    ) -> Filter:
        size = Field(terms, t, y, args).flattening.size
        check_covariance_size(
            "ParaIEKS", size, self.num_derivatives, self.max_covariance_size
        )
        return self._filter()._bind(terms, t, y, args, mode)

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _step_over(
        self,
        terms: PyTree,
        steps: SubSteps,
        y0: PyTree,
        args: Any,
        solver_state: WindowState,
        made_jump: BoolLike,
    ) -> StepOutput:
        t0, on_grid = steps.times[0], self.grid is not None
        mode = solver_state.filter.mode
        filter = self._bind(terms, t0, y0, args, mode)
        flattening = filter.equation.field.flattening
        y = flattening.flatten(y0)
        state = solver_state.filter.facing(flattening.direction, filter.blocks)
        # A controller keeps the local errors level, so the noise must be level too.
        constant_scale = self.constant_scale and not mode.is_adaptive
        options = (self.num_derivatives, on_grid, constant_scale)

        def restart() -> FilterState:
            return filter.restart(t0, without_short_steps(steps).times[1], y, state)

        def step() -> WindowAdvance:
            start, fresh, shift = replace_where(made_jump, restart, state).shifted(y)
            # Equal sub-steps are all needed, however short beside the last window's.
            kept = without_short_steps(steps, fresh.dt if on_grid else 0)
            layout = Layout.of(kept.lengths, fresh, *options, solver_state.num_changes)
            window = Window(filter, self._schedule, kept, layout, start, fresh)
            return advance(
                window, shift, solver_state, self.max_iterations, self.fallback
            )

        if self._differentiates_solution(mode):
            out = without_gradient(step)
            out = with_radau_derivative(filter, t0, steps.times[-1], y, state, out)
        else:
            out = step()
        y1, error = flattening.unflatten(out.y), flattening.unravel(out.error)
        inputs, reach = (terms, t0, steps.times[-1], y0, args), self._reach()
        watch, y1, error = watched(
            state.watch, self, reach, inputs, made_jump, y1, error, len(steps.lengths)
        )
        after = dataclasses.replace(out.state.filter, watch=watch)
        after = dataclasses.replace(out.state, filter=after)
        return y1, error, dict(trace=out.trace), after, out.result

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
