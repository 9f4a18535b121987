import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._adapter.caller import steps_are_adaptive
from .._adapter.field import Field, ode_order
from .._adapter.results import ScaleCheck
from .._adapter.solver import AbstractODESolver, StepOutput
from .._checks import check_between, check_integer, check_part
from .._gaussian import Blocks
from .._implicit.mass import Mass
from .._posterior.base import AbstractProbabilisticSolver, SolveRequest, StateWithError
from .._priors import AbstractPrior
from .._tracing import (
    closed,
    differentiate_if,
    replace_where,
    stop_gradient,
    without_gradient,
)
from .._types import BoolLike, Flag, RealLike
from .advance import Advance, advance
from .calibration import AbstractCalibration, differentiates_solution
from .fixed_point import solve_with_posterior
from .initialisation import AbstractInitialisation
from .interpolation import FilterInterpolation
from .sensitivity import with_sensitivity
from .state import FilterState
from .stepper import BlockJacobian, Stepper

_MAX_DERIVATIVES = 11


class AbstractODEFilter(AbstractODESolver, AbstractProbabilisticSolver):
    """A Gaussian filter over the solution and its derivatives.

    Each step extrapolates with the prior, and conditions on the linearised ODE.
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = FilterInterpolation

    num_derivatives: eqx.AbstractVar[int]
    prior: eqx.AbstractVar[AbstractPrior]
    calibration: eqx.AbstractVar[AbstractCalibration]
    initialisation: eqx.AbstractVar[AbstractInitialisation]
    check_divergence: eqx.AbstractVar[bool]
    max_covariance_size: eqx.AbstractVar[int]
    _is_implicit: ClassVar[bool] = False
    _takes_mass: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_between("num_derivatives", self.num_derivatives, 1, _MAX_DERIVATIVES)
        check_part("prior", self.prior, AbstractPrior, "IntegratedWiener()")
        check_part("calibration", self.calibration, AbstractCalibration, "MLEScale()")
        check_part(
            "initialisation",
            self.initialisation,
            AbstractInitialisation,
            "AutomaticInit()",
        )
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

    def order(self, terms: PyTree) -> int:
        return self.num_derivatives

    def error_order(self, terms: PyTree) -> int:
        return self.num_derivatives + 2 - ode_order(terms)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> FilterState:
        return self._start(terms, t0, t1, y0, args, steps_are_adaptive())

    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: FilterState | StateWithError,
        made_jump: BoolLike,
    ) -> StepOutput:
        if isinstance(solver_state, StateWithError):
            # `diffeqsolve` may resume what `probsolve` began, but loses the error.
            y, error, dense_info, state, result = self.step(
                terms, t0, t1, y0, args, solver_state.solver_state, made_jump
            )
            return y, error, dense_info, solver_state.unknown_after(state), result
        no_query = solver_state.factor[:, :0]
        out = self._advance(
            terms,
            t0,
            t1,
            y0,
            args,
            solver_state,
            made_jump,
            no_query,
            steps_are_adaptive(),
        )
        dense_info = dict(segment=out.segment, record=out.record)
        return out.y, out.error, dense_info, out.state, out.result

    def _probsolve(self, request: SolveRequest) -> tuple[diffrax.Solution, PyTree]:
        return solve_with_posterior(self, request)

    def _scale_check(self) -> ScaleCheck | None:
        return self.calibration._scale_check()

    def _start(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        is_adaptive: bool,
    ) -> FilterState:
        stepper = self._stepper(terms, t0, y0, args)
        start = ft.partial(stepper.start, t0, t1, stepper.field.flattening.flatten(y0))
        if self._is_implicit and differentiates_solution(self.calibration, is_adaptive):
            return without_gradient(start)
        return start()

    def _stepper(self, terms: PyTree, t: RealLike, y: PyTree, args: Any) -> Stepper:
        field = Field(terms, t, y, args, takes_mass=self._takes_mass)
        flattening = field.flattening
        if self.num_derivatives < flattening.order:
            raise ValueError(
                "A `SecondOrderTerm` needs `num_derivatives` of at least 2, got "
                f"{self.num_derivatives}."
            )
        prior = self.prior._bind(flattening.direction)
        blocks = prior._refine(self._blocks(flattening.size))
        if blocks.group > 1:
            name, limit = type(self).__name__, self.max_covariance_size
            check_covariance_size(name, blocks.size, self.num_derivatives, limit)
            if self.calibration.per_dimension:
                raise ValueError(
                    "A prior with a matrix `rate` couples the components, so the "
                    "`calibration` cannot have a scale per dimension. Use one scale."
                )
        return Stepper(
            field=field,
            jacobian=self._block_jacobian(blocks, prior._linear_part(blocks)),
            blocks=blocks,
            num_derivatives=self.num_derivatives,
            prior=prior,
            calibration=self.calibration,
            initialisation=self.initialisation,
            check_divergence=self.check_divergence,
            mass=None if field.mass is None else Mass.of(field.mass),
        )

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _advance(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        state: FilterState,
        made_jump: BoolLike,
        query: Float[Array, "blocks k rank"],
        is_adaptive: bool,
    ) -> Advance:
        stepper = self._stepper(terms, t0, y0, args)
        y = stepper.field.flattening.flatten(y0)
        state = state.facing(stepper.field.flattening.direction, stepper.blocks)
        start = None
        if stepper.mass is not None and state.algebraic is not None:
            # The projector takes an SVD, so reuse that of the start.
            mass = Mass(stepper.mass.matrix, state.algebraic)
            stepper = dataclasses.replace(stepper, mass=mass)
            needed = made_jump | (state.num_updates == 0)
            y, start = stepper.make_consistent(t0, y, needed)

        def step(stepper: Stepper) -> Advance:
            restart = ft.partial(stepper.restart, t0, t1, y, state)
            fresh = replace_where(made_jump, restart, state)
            return advance(stepper, t0, t1, y, fresh, query, start)

        if not differentiates_solution(self.calibration, is_adaptive):
            return step(stepper)
        if self._is_implicit:
            out = without_gradient(lambda: step(stepper))
            exact = self._has_exact_jacobian
            return with_sensitivity(stepper, t0, t1, y, state, out, exact)
        held = dataclasses.replace(stepper, holds_covariance=True)
        if not stepper.is_exponential:
            held = dataclasses.replace(held, prior=stop_gradient(held.prior))
        return differentiate_if(_unless_failed, closed(lambda: step(held)), None)[0]

    @property
    def _has_exact_jacobian(self) -> bool:
        return False


def _unless_failed(step: Callable[[], Advance], _: None) -> tuple[Advance, Flag]:
    """A trial step may overflow. It is rejected, but would pass on 0 * NaN."""
    out = step()
    return out, out.segment.valid != 0


def check_covariance_size(name: str, size: int, order: int, limit: int) -> None:
    rows = size * (order + 1)
    if rows > limit:
        raise ValueError(
            f"`{name}` on {size} components needs a covariance of {rows} rows, above "
            f"`max_covariance_size={limit}`. Raise that, or use `DiagonalEK1` or "
            "`EK0`, without a matrix `rate`. `BacksolveAdjoint` adds every "
            "parameter to the state: give it its own "
            "solver, `BacksolveAdjoint(solver=...)`."
        )
