"""A filter's parts bound to one ODE: how it starts, linearises and rests."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.field import Field
from .._adapter.results import RESULTS, result_of_start
from .._gaussian import Blocks
from .._implicit.mass import Mass, Tangent
from .._linalg import finite_part, powers
from .._priors import AbstractPrior
from .._tracing import replace_where
from .._types import BoolLike, Flag, RealLike, Scalar
from .calibration import AbstractCalibration
from .constraint import Constraint
from .initialisation import AbstractInitialisation
from .interpolation import Segment
from .prediction import Prediction
from .record import StepRecord
from .state import FilterState, expand
from .step import StepModel

# The field's value, and the blocks of its Jacobian that the solver uses.
BlockJacobian: TypeAlias = Callable[
    [Field, Scalar, Float[Array, "order d"]],
    tuple[Float[Array, " d"], Float[Array, "blocks group order group"]],
]


@dataclasses.dataclass(frozen=True)
class Stepper:
    field: Field
    jacobian: BlockJacobian | None
    blocks: Blocks
    num_derivatives: int
    prior: AbstractPrior
    calibration: AbstractCalibration
    initialisation: AbstractInitialisation
    check_divergence: bool
    mass: Mass | None
    # Whether gradients hold the covariance constant, and with it the gain.
    holds_covariance: bool = False

    @property
    def is_exponential(self) -> bool:
        """Then the mean follows the prior's rate, and so must its derivative."""
        return self.prior._linear_part(self.blocks) is not None

    def start(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        if self.mass is not None:
            y = self.mass.make_consistent(self._tangent(t0), y[0]).y[None]
        return self._expand(t0, t1, y)

    def blank(self, y: Float[Array, "order d"]) -> FilterState:
        """A state with the shapes of `start`'s, at no cost."""
        higher = jnp.zeros((self.num_derivatives + 1 - len(y), y.shape[1]), y.dtype)
        return self._exact(y, higher, jnp.ones((), y.dtype))

    def make_consistent(
        self, t: RealLike, y: Float[Array, "order d"], needed: BoolLike
    ) -> tuple[Float[Array, "order d"], diffrax.RESULTS]:
        """Solve for the algebraic variables, which jump when the field does."""

        def solve() -> tuple[Array, diffrax.RESULTS]:
            assert self.mass is not None
            consistent = self.mass.make_consistent(self._tangent(t), y[0])
            return consistent.y[None], result_of_start(consistent)

        return replace_where(needed, solve, (y, RESULTS.successful))

    def restart(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"], state: FilterState
    ) -> FilterState:
        """After a jump: find the derivatives anew, and keep the uncertainty of `y`."""
        fresh, order = self._expand(t0, t1, y), len(y)
        ratio = fresh.dt / state.dt
        kept = state.factor[:, : order * self.blocks.group]
        kept = kept * self.blocks.spread(powers(ratio, order))
        # Derivatives that did not vary with `y` would pin it down at the next update.
        constraint = self.constraint(t0, y, fresh.coefficients(y), fresh.dt)
        factor = constraint.extend(kept, self.num_derivatives + 1)
        return dataclasses.replace(
            fresh,
            factor=factor,
            noise=state.noise * ratio ** (self.num_derivatives + 0.5),
            unit=state.unit,
            total_misfit=state.total_misfit,
            num_updates=state.num_updates,
            tally=state.tally,
            monitor=fresh.monitor.with_size_of(state.monitor),
        )

    def rest(
        self, y: Float[Array, "order d"], state: FilterState
    ) -> tuple[Segment, StepRecord]:
        """The description of a step of length zero."""
        record = self.record(self.resting_model(state), jnp.asarray(False), state)
        return self.resting_segment(y, state), record

    def predict(
        self, state: FilterState, y: Float[Array, "order d"], step: RealLike
    ) -> Prediction:
        return Prediction.of(self.prior, self.blocks, state, y, step)

    def constraint(
        self,
        t: RealLike,
        y: Float[Array, "order d"],
        coefficients: Float[Array, "n d"],
        dt: Scalar,
    ) -> Constraint:
        if self.jacobian is None:
            value, jacobian = self.field(jnp.asarray(t), y), None
        else:
            value, jacobian = self.jacobian(self.field, jnp.asarray(t), y)
            # Any Jacobian gives a consistent step. Without one, it is that of `EK0`.
            jacobian = finite_part(jacobian)
        predicted = coefficients[: len(y) + 1]
        if self.mass is not None and jacobian is not None:
            return Constraint.with_mass(
                self.mass, value, jacobian[0, :, 0], predicted, dt
            )
        return Constraint.linearised(value, jacobian, predicted, dt, self.blocks)

    def system_jacobian(
        self, t: Scalar, y: Float[Array, "order d"]
    ) -> Float[Array, "blocks order*group order*group"]:
        """The blocks of `jacobian`, for the system of first order."""
        assert self.jacobian is not None
        _, last = self.jacobian(self.field, t, y)
        count, group, order, _ = last.shape
        shift = jnp.eye((order - 1) * group, order * group, group, dtype=y.dtype)
        shift = jnp.broadcast_to(shift, (count, *shift.shape))
        return jnp.concatenate([shift, last.reshape(count, group, -1)], axis=1)

    def _expand(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        slope = self.field if self.mass is None else self._slope_near(t0, t1, y)
        higher, dt = expand(self.initialisation, slope, t0, t1, y, self.num_derivatives)
        return self._exact(y, higher, dt)

    def _slope_near(
        self, t0: RealLike, t1: RealLike, y0: Float[Array, "1 d"]
    ) -> Callable[[Scalar, Float[Array, "1 d"]], Float[Array, " d"]]:
        """An ODE with the same Taylor series at `t0` as the equation with a mass."""
        mass, dt = self.mass, jnp.where(t1 > t0, t1 - t0, 1)
        assert mass is not None
        at_start = mass.resolve(finite_part(self._tangent(t0)(y0[0])[1]))

        def slope(t: Scalar, y: Float[Array, "1 d"]) -> Float[Array, " d"]:
            jacobian = finite_part(self._tangent(t)(y[0])[1])
            maps = mass.resolve_near(at_start, jacobian, self.num_derivatives)
            return mass.slope(self.field, t, y, jacobian, dt, maps)

        return slope

    def _exact(
        self, y: Float[Array, "order d"], higher: Float[Array, "n-order d"], dt: Scalar
    ) -> FilterState:
        per_dimension = self.calibration.per_dimension
        direction = self.field.flattening.direction
        state = FilterState.exact(y, higher, dt, self.blocks, per_dimension, direction)
        return dataclasses.replace(state, algebraic=self.mass and self.mass.algebraic)

    def _tangent(self, t: RealLike) -> Tangent:
        def tangent(y: Float[Array, " d"]) -> tuple[Array, Array]:
            assert self.jacobian is not None
            value, matrix = self.jacobian(self.field, jnp.asarray(t), y[None])
            return value, matrix[0, :, 0]

        return tangent

    def resting_model(self, state: FilterState) -> StepModel:
        count, group, columns = dataclasses.astuple(self.blocks)
        order, dtype = self.field.flattening.order, state.dt.dtype
        defect = jnp.zeros((count, group, columns), dtype)
        coupling = jnp.zeros((count, group, order * group), dtype)
        return StepModel(
            prior=jax.tree.map(jnp.asarray, self.prior),
            dt=state.dt,
            factor=state.factor,
            noise=state.noise,
            unit=state.unit,
            constraint=Constraint(
                defect,
                None if self.jacobian is None else coupling,
                order,
                state.algebraic,
            ),
            blocks=self.blocks,
        )

    def resting_segment(
        self, y: Float[Array, "order d"], state: FilterState
    ) -> Segment:
        start = state.coefficients(y)
        return Segment(
            start=start,
            correction=jnp.zeros_like(start),
            dt=state.dt,
            valid=jnp.ones_like(state.dt),
            flattening=self.field.flattening,
        )

    def record(self, model: StepModel, updated: Flag, state: FilterState) -> StepRecord:
        return StepRecord(
            model=model,
            updated=updated.astype(state.dt.dtype),
            calibration=jax.tree.map(jnp.asarray, self.calibration),
            total_misfit=state.total_misfit,
            num_updates=state.num_updates,
        )
