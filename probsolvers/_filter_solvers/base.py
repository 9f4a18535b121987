import abc
import dataclasses
import functools as ft
import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._adapter.caller import Mode, resumable
from .._adapter.field import Field, ode_order
from .._adapter.guess import with_checked_start
from .._adapter.held import holding_free_ends
from .._adapter.reach import Reach
from .._adapter.rest import RestWatch, watched
from .._adapter.results import RESULTS, ScaleCheck
from .._adapter.solver import AbstractODESolver, StepOutput
from .._adapter.start import raise_unless_finite
from .._checks import check_between, check_integer, check_part
from .._filter.advance import Advance, advance
from .._filter.calibration import (
    AbstractCalibration,
    check_adaptive_steps,
    wants_exact_gradient,
)
from .._filter.derivative import with_gains_held, with_radau_derivative
from .._filter.equation import BlockJacobian, Equation
from .._filter.filter import Filter
from .._filter.interpolation import FilterInterpolation
from .._filter.local_error import CorrectionError, CoupledError, ResidualError
from .._filter.state import FilterState
from .._gaussian import Blocks, Conditional
from .._implicit.mass import Mass
from .._model.initialisation import AbstractInitialisation
from .._posterior.base import AbstractProbabilisticSolver, SolveRequest, StateWithError
from .._priors import AbstractPrior, linear_blocks, refine_blocks
from .._smoother.fixed_point import smooth_filter
from .._tracing import replace_where, without_gradient
from .._types import BoolLike, RealLike

_MAX_DERIVATIVES = 11
# A scale that follows the residual makes stable steps this much shorter.
_MARGIN = 0.7


def dropping_error(step: Callable[..., tuple]) -> Callable[..., Any]:
    """For a solver's `step`, since `diffeqsolve` may resume a `probsolve`."""

    @ft.wraps(step)
    def stepped(
        self: diffrax.AbstractSolver,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: PyTree,
        made_jump: BoolLike,
    ) -> tuple:
        inputs = (self, terms, t0, t1, y0, args)
        if not isinstance(solver_state, StateWithError):
            return step(*inputs, solver_state, made_jump)
        *outputs, state, result = step(*inputs, solver_state.solver_state, made_jump)
        return *outputs, solver_state.unknown_after(state), result

    return stepped


class AbstractGaussianSolver(AbstractODESolver, AbstractProbabilisticSolver):
    """A solver whose posterior is a Gaussian process: a filter, or `ParaIEKS`."""

    num_derivatives: eqx.AbstractVar[int]
    calibration: eqx.AbstractVar[AbstractCalibration]

    def order(self, terms: PyTree) -> int:
        return self.num_derivatives

    def error_order(self, terms: PyTree) -> int:
        return self.num_derivatives + 2 - ode_order(terms)

    def check_scale(self) -> ScaleCheck | None:
        return self.calibration.check_scale()

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> Any:
        inputs = (terms, t0, t1, raise_unless_finite(y0, t0, t1, y0), args)
        state = self._start(*inputs, Mode.at_init())
        return with_checked_start(state, lambda x: x.algebraic, math.nan, self, inputs)

    def _differentiates_solution(self, mode: Mode) -> bool:
        """Whether gradients are those of the solution, and not of the computation."""
        return mode.is_adaptive and not wants_exact_gradient(self.calibration)

    @abc.abstractmethod
    def _start(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        mode: Mode,
    ) -> Any:
        """`init`, for a caller that knows the controller."""

    @abc.abstractmethod
    def _bind(
        self, terms: PyTree, t: RealLike, y: PyTree, args: Any, mode: Mode
    ) -> Filter:
        """The filter for this ODE."""

    def _bind_request(self, request: SolveRequest) -> Filter:
        inputs = (request.terms, request.t0, request.y0, request.args)
        return self._bind(*inputs, Mode(request.is_adaptive))


class AbstractODEFilter(AbstractGaussianSolver):
    """Each step extrapolates with the prior, and conditions on the linearised ODE."""

    interpolation_cls: ClassVar[Callable[..., Any]] = FilterInterpolation

    prior: eqx.AbstractVar[AbstractPrior]
    initialisation: eqx.AbstractVar[AbstractInitialisation]
    iterations: eqx.AbstractVar[int]
    check_divergence: eqx.AbstractVar[bool]
    max_covariance_size: eqx.AbstractVar[int]
    _is_implicit: ClassVar[bool] = False
    _takes_mass: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_between("num_derivatives", self.num_derivatives, 1, _MAX_DERIVATIVES)
        check_part("prior", self.prior, AbstractPrior, "IntegratedWiener()")
        check_part("calibration", self.calibration, AbstractCalibration, "MLEScale()")
        start = self.initialisation
        check_part("initialisation", start, AbstractInitialisation, "AutomaticInit()")
        check_part("check_divergence", self.check_divergence, bool, "False")
        check_integer("max_covariance_size", self.max_covariance_size)

    @abc.abstractmethod
    def _blocks(self, size: int) -> Blocks:
        """The covariance structure for `size` components."""

    @abc.abstractmethod
    def _block_jacobian(
        self, blocks: Blocks, linear_part: Float[Array, "blocks group group"] | None
    ) -> BlockJacobian | None:
        """How to get the part of the Jacobian that fits that structure.

        `linear_part` is the prior's, and stands in for what the solver leaves out.
        """

    def _jacobian_blocks(self, blocks: Blocks) -> Blocks:
        """The structure of the Jacobian, given that of the covariance."""
        return blocks

    @property
    def _has_exact_jacobian(self) -> bool:
        return False

    def _start(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        mode: Mode,
    ) -> FilterState:
        filter = self._bind(terms, t0, y0, args, mode)
        y = filter.equation.field.flattening.flatten(y0)
        if self._is_implicit and self._differentiates_solution(mode):
            state = without_gradient(lambda: filter.start(t0, t1, y))
        else:
            state = filter.start(t0, t1, y)
        watch = RestWatch.at_init(self, terms, t0, y0, args)
        return dataclasses.replace(state, watch=watch)

    def _reach(self) -> Reach:
        """For the method that gives an adaptive step its derivative."""
        order = self.num_derivatives
        is_exponential = self.prior.linear_part() is not None
        # These fit the manual's table of stable steps, which is for a constant scale.
        stable = 0.39 ** (order - 1)
        if self.iterations > 1:
            stable = min(2 * 0.68 ** (order - 1), 50 * stable)
        reach = Reach.of_multistep(
            order, math.inf if is_exponential else _MARGIN * stable
        )
        reach = Reach.of_one_step(order) if self._is_implicit else reach
        return reach._replace(is_exponential=is_exponential)

    @dropping_error
    @holding_free_ends
    @resumable
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: FilterState,
        made_jump: BoolLike,
    ) -> StepOutput:
        no_query = solver_state.covariance.factor[:, :0]
        return self._step(terms, t0, t1, y0, args, solver_state, made_jump, no_query)[0]

    def solve_with_posterior(
        self, request: SolveRequest
    ) -> tuple[diffrax.Solution, PyTree]:
        return smooth_filter(self, self._bind_request(request), request)

    def _bind(
        self, terms: PyTree, t: RealLike, y: PyTree, args: Any, mode: Mode
    ) -> Filter:
        field = Field(terms, t, y, args, takes_mass=self._takes_mass)
        flattening = field.flattening
        if self.num_derivatives < flattening.order:
            raise ValueError(
                "A `SecondOrderTerm` needs `num_derivatives` of at least 2, got "
                f"{self.num_derivatives}."
            )
        prior = self.prior.in_forward_time(flattening.direction)
        blocks = refine_blocks(prior, self._blocks(flattening.size))
        jacobian_blocks = self._jacobian_blocks(blocks)
        if blocks.group > 1:
            name, limit = type(self).__name__, self.max_covariance_size
            check_covariance_size(name, blocks.size, self.num_derivatives, limit)
            if self.calibration.per_dimension:
                raise ValueError(
                    "A prior with a matrix `rate` couples the components, so the "
                    "`calibration` cannot have a scale per dimension. Use one scale."
                )
        rate = prior.linear_part()
        rate = None if rate is None else linear_blocks(rate, jacobian_blocks)
        jacobian = self._block_jacobian(jacobian_blocks, rate)
        local_error = CorrectionError() if blocks == jacobian_blocks else CoupledError()
        mass = None if field.mass is None else field.split_mass()
        return Filter(
            equation=Equation(
                field, jacobian_blocks, jacobian, self._has_exact_jacobian, mass
            ),
            num_derivatives=self.num_derivatives,
            prior=prior,
            calibration=self.calibration,
            local_error=ResidualError() if jacobian is None else local_error,
            initialisation=self.initialisation,
            iterations=self.iterations,
            check_divergence=self.check_divergence,
            is_adaptive=mode.is_adaptive,
            is_implicit=self._is_implicit,
            blocks=blocks,
        )

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        state: FilterState,
        made_jump: BoolLike,
        query: Float[Array, "blocks k rank"],
    ) -> tuple[StepOutput, Conditional]:
        """Also gives `query` times the whitened state before, given that after."""
        if state.mode.is_adaptive:
            check_adaptive_steps(self.calibration)
        filter = self._bind(terms, t0, y0, args, state.mode)
        equation, flattening = filter.equation, filter.equation.field.flattening
        y, start = flattening.flatten(y0), None
        state = state.facing(flattening.direction, filter.blocks)
        if equation.mass is not None and state.algebraic is not None:
            # The projector takes an elimination, so reuse that of the start.
            mass = Mass(equation.mass.matrix, state.algebraic)
            equation = dataclasses.replace(equation, mass=mass)
            filter = dataclasses.replace(filter, equation=equation)
            solve = ft.partial(equation.make_consistent, t0, y)
            needed = made_jump | (state.num_updates == 0)
            y, start = replace_where(needed, solve, (y, RESULTS.successful))

        def step(filter: Filter, **options: Any) -> Advance:
            restart = ft.partial(filter.restart, t0, t1, y, state)
            fresh = replace_where(made_jump, restart, state)
            return advance(filter, t0, t1, y, fresh, query, start, **options)

        if not self._differentiates_solution(state.mode):
            out = step(filter)
        elif self._is_implicit:
            out = with_radau_derivative(filter, t0, t1, y, state, step)
        else:
            out = with_gains_held(filter, t1 - t0, state, step)
        y1, error = flattening.unflatten(out.y), flattening.unravel(out.error)
        inputs = (terms, t0, t1, y0, args)
        watch, y1, error = watched(
            state.watch, self, self._reach(), inputs, made_jump, y1, error
        )
        dense_info = dict(segment=out.segment, record=out.record)
        state = dataclasses.replace(out.state, watch=watch)
        return (y1, error, dense_info, state, out.result), out.backward


def check_covariance_size(name: str, size: int, order: int, limit: int) -> None:
    rows = size * (order + 1)
    if rows > limit:
        raise ValueError(
            f"`{name}` on {size} components needs a covariance of {rows} rows, above "
            f"`max_covariance_size={limit}`. Raise that, or use `BlockEK1`, "
            "`DiagonalEK1` or `EK0`, without a matrix `rate`. `BacksolveAdjoint` adds "
            "every parameter to the state: give it its own solver, "
            "`BacksolveAdjoint(solver=...)`."
        )
