"""One step of an ODE filter."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._field import Field
from .._gaussian import Blocks, Conditional
from .._linalg import powers, rms
from .._mass import Mass, Tangent
from .._priors import AbstractPrior
from .._results import RESULTS
from .._tracing import replace_where, select
from .._types import BoolLike, Flag, RealLike, Scalar
from .calibration import AbstractCalibration
from .constraint import Constraint
from .error_equation import integrate_error
from .global_error import StepError
from .initialisation import AbstractInitialisation
from .interpolation import Segment
from .local_error import LocalError, estimate_local_error
from .prediction import Prediction
from .record import StepRecord
from .state import FilterState, expand, slope
from .step import StepModel, Update

# The field's value, and the blocks of its Jacobian that the solver uses.
BlockJacobian: TypeAlias = Callable[
    [Field, Scalar, Float[Array, "order d"]],
    tuple[Float[Array, " d"], Float[Array, "blocks group order group"]],
]


# How many tolerances one update may move `y`. Shorter steps do not always move it less.
MAX_SHIFT = 3000
# A step below this share of the last was cut back. Uniform steps vary by less.
_CUTBACK = 0.95


class Advance(eqx.Module):
    """Everything that a step yields."""

    y: PyTree
    error: PyTree
    state: FilterState
    result: diffrax.RESULTS
    segment: Segment
    record: StepRecord
    backward: Conditional


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A filter's parts, bound to one ODE."""

    field: Field
    jacobian: BlockJacobian | None
    blocks: Blocks
    num_derivatives: int
    prior: AbstractPrior
    calibration: AbstractCalibration
    initialisation: AbstractInitialisation
    check_divergence: bool
    # After this many cutbacks, gradients of the mean hold the gain constant.
    max_cutbacks: float
    # Whether `jacobian` is the whole of the field's.
    jacobian_is_exact: bool
    mass: Mass | None

    def start(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        if self.mass is not None:
            y = self.mass.checked(self._tangent(t0), y[0])[None]
        return self._expand(t0, t1, y)

    def blank(self, y: Float[Array, "order d"]) -> FilterState:
        """A state with the shapes of `start`'s, at no cost."""
        higher = jnp.zeros((self.num_derivatives + 1 - len(y), y.shape[1]), y.dtype)
        return self.tracking_error(self._exact(y, higher, jnp.ones((), y.dtype)))

    def tracking_error(self, state: FilterState) -> FilterState:
        """A first state, with the global error if the posterior needs that."""
        if not self.calibration._matches_error:
            return state
        shape = (self.field.flattening.order + 1, self.blocks.size)
        error = jnp.zeros(shape, state.dt.dtype)
        return dataclasses.replace(state, global_error=error)

    def make_consistent(
        self, t: RealLike, y: Float[Array, "order d"], needed: BoolLike
    ) -> Float[Array, "order d"]:
        """Solve for the algebraic variables, which jump when the field does."""
        mass, tangent = self.mass, self._tangent(t)
        if mass is None:
            return y
        return replace_where(
            needed, lambda: mass.make_consistent(tangent, y[0])[None], y
        )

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
            num_cutbacks=state.num_cutbacks,
            monitor=fresh.monitor.with_size_of(state.monitor),
            global_error=state.global_error,
        )

    def advance(
        self,
        t0: RealLike,
        t1: RealLike,
        y: Float[Array, "order d"],
        state: FilterState,
        query: Float[Array, "blocks k rank"],
    ) -> Advance:
        """Step to `t1`. `backward` gives `query @ old` given `new`, both whitened."""
        prediction = self.predict(state, y, t1 - t0)
        constraint = self.constraint(
            t1, prediction.y, prediction.end, prediction.length
        )
        constraint, rounding = constraint.without_rounding(
            prediction.y, prediction.change
        )
        local = estimate_local_error(constraint, prediction.noise_factor, self.blocks)
        error = jax.lax.stop_gradient(prediction.in_units_of_y(local.error))
        model = self._model(state, prediction, local, constraint)
        update = model.update(
            query,
            state.num_cutbacks > self.max_cutbacks,
            (prediction.transition, prediction.noise_factor),
        )
        if rounding is not None:
            correction = update.correction.at[0].add(rounding)
            update = dataclasses.replace(update, correction=correction)
        updated_y, updated = self._updated(y, state, prediction, model, update, error)
        step_error = None
        if state.global_error is not None:
            after, step_error = integrate_error(
                self,
                (t0, t1),
                (y, updated_y),
                (state, updated),
                prediction,
                model,
                update,
            )
            updated = dataclasses.replace(updated, global_error=after)

        finite = jnp.all(jnp.isfinite(updated.higher)) & jnp.all(
            jnp.isfinite(updated_y)
        )
        diverges = updated.monitor.diverges(error[-1], self.num_derivatives)
        diverges = diverges & self.check_divergence
        failed = ~finite | diverges
        holds = failed | state.is_sliver(prediction.length, error, y)
        extrapolated = state.higher + prediction.change_in_last_unit()[len(y) :]
        held = state.hold(prediction.length, extrapolated)
        new_state = select(holds, held, updated)
        # Diffrax takes a NaN for an event, so a failed step returns its input.
        new_y = jnp.where(failed, y, jnp.where(holds, prediction.y, updated_y))

        error = self._within_reach(error, t1, prediction.length, updated)
        if self.jacobian is not None and not self.calibration._follows_defect:
            # Where the scale is too small, the update blames the defect on `y`, and
            # moves it by far more than the local error.
            shift = jax.lax.stop_gradient(prediction.in_units_of_y(update.correction))
            error = jnp.maximum(error, jnp.where(holds, 0, jnp.abs(shift) / MAX_SHIFT))

        # A step that holds is described in the old units: its own may underflow.
        resting = self._resting_segment(y, state)
        segment = dataclasses.replace(
            resting,
            start=jnp.where(holds, resting.start, prediction.start),
            correction=jnp.where(holds, 0, update.correction),
            dt=new_state.dt,
            valid=(~failed).astype(y.dtype),
        )
        model, step_error = select(
            holds,
            (self.resting_model(state), self._resting_error(state)),
            (model, step_error),
        )
        return Advance(
            y=self.field.flattening.unflatten(new_y),
            error=self.field.flattening.unravel(jnp.where(failed, jnp.inf, error)),
            state=new_state,
            result=_result(finite, diverges),
            segment=segment,
            record=self._record(model, ~holds, new_state, step_error),
            backward=select(holds, update.backward.with_map(query), update.backward),
        )

    def rest(
        self, y: Float[Array, "order d"], state: FilterState
    ) -> tuple[Segment, StepRecord]:
        """The description of a step of length zero."""
        model, error = self.resting_model(state), self._resting_error(state)
        record = self._record(model, jnp.asarray(False), state, error)
        return self._resting_segment(y, state), record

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
        predicted = coefficients[: len(y) + 1]
        if self.mass is not None and jacobian is not None:
            return Constraint.with_mass(
                self.mass, value, jacobian[0, :, 0], predicted, dt
            )
        return Constraint.linearised(value, jacobian, predicted, dt, self.blocks)

    def _expand(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        def slope(t: Scalar, y: Float[Array, "order d"]) -> Float[Array, " d"]:
            if self.mass is None:
                return self.field(t, y)
            jacobian, dt = self._tangent(t)(y[0])[1], jnp.where(t1 > t0, t1 - t0, 1)
            return self.mass.slope(self.field, t, y, jacobian, dt)

        higher, dt = expand(self.initialisation, slope, t0, t1, y, self.num_derivatives)
        return self._exact(y, higher, dt)

    def _exact(
        self, y: Float[Array, "order d"], higher: Float[Array, "n-order d"], dt: Scalar
    ) -> FilterState:
        per_dimension = self.calibration.per_dimension
        state = FilterState.exact(y, higher, dt, self.blocks, per_dimension)
        return dataclasses.replace(state, algebraic=self.mass and self.mass.algebraic)

    def _tangent(self, t: RealLike) -> Tangent:
        def tangent(y: Float[Array, " d"]) -> tuple[Array, Array]:
            assert self.jacobian is not None
            value, matrix = self.jacobian(self.field, jnp.asarray(t), y[None])
            return value, matrix[0, :, 0]

        return tangent

    def _within_reach(
        self,
        error: Float[Array, "order d"],
        t1: RealLike,
        length: Scalar,
        state: FilterState,
    ) -> Float[Array, "order d"]:
        """The error to report for a step that may be too short to shorten.

        After an unannounced jump, a step of a few floats is asked for no more than the
        rounding of the time allows.
        """
        eps = float(jnp.finfo(self.field.time_dtype).eps)
        tick = eps * jnp.abs(jnp.asarray(t1, error.dtype))
        blur = tick * jnp.abs(slope(state.higher, state.dt, len(error)))
        excused = jnp.clip(jax.lax.stop_gradient(blur)[None], error / 1000, error)
        return jnp.where(length <= 8 * tick, excused, error)

    def _updated(
        self,
        y: Float[Array, "order d"],
        state: FilterState,
        prediction: Prediction,
        model: StepModel,
        update: Update,
        error: Float[Array, "order d"],
    ) -> tuple[Float[Array, "order d"], FilterState]:
        dt, change = model.dt, prediction.change + update.correction
        # Increments are summed apart from `y`, which is then rounded only once.
        y = y + prediction.in_units_of_y(change)
        higher = (prediction.end + update.correction)[len(y) :]
        misfit = self._rms_by_scale(update.whitened_defect)
        return y, FilterState(
            higher=higher,
            dt=dt,
            factor=update.factor,
            noise=model.noise,
            unit=model.unit,
            total_misfit=jnp.hypot(state.total_misfit, misfit),
            num_updates=state.num_updates + 1,
            num_cutbacks=state.num_cutbacks + jnp.where(dt < _CUTBACK * state.dt, 1, 0),
            lag=jnp.zeros_like(dt),
            last_error=jnp.max(error),
            monitor=state.monitor.record(
                y[-1], slope(higher, dt, len(y)), error[-1], dt
            ),
            algebraic=state.algebraic,
        )

    def _model(
        self,
        state: FilterState,
        prediction: Prediction,
        local: LocalError,
        constraint: Constraint,
    ) -> StepModel:
        dt, ratios, order = prediction.dt, prediction.ratios, constraint.order
        # Below rounding the defect is noise, and a scale that followed it is chaotic.
        magnitude = jnp.abs(prediction.start[order - 1]) + jnp.abs(
            prediction.start[order]
        )
        rounding = jnp.finfo(dt.dtype).eps * magnitude
        local_scale = self._rms_by_scale(local.whitened_defect, rounding)
        previous = state.noise * ratios[-1] * jnp.sqrt(dt / state.dt)
        previous = jnp.where(state.num_updates == 0, 1, previous)
        noise = self.calibration.step_scale(previous, local_scale / state.unit)
        factor = state.factor * self.blocks.spread(ratios)
        # Any unit will do that keeps squares in range, so it needs no gradient.
        peak = jnp.maximum(jnp.max(jnp.abs(factor), axis=(1, 2)), noise)
        peak = jnp.maximum(jax.lax.stop_gradient(peak), jnp.finfo(dt.dtype).tiny ** 0.9)
        return StepModel(
            prior=jax.tree.map(jnp.asarray, self.prior),
            dt=dt,
            factor=factor * (1 / peak)[:, None, None],
            # Noise that underflowed would leave the factor without full rank.
            noise=jnp.maximum(noise / peak, jnp.finfo(dt.dtype).tiny ** 0.25),
            unit=state.unit * peak,
            constraint=constraint,
            blocks=self.blocks,
        )

    def _rms_by_scale(
        self, values: Float[Array, "blocks group columns"], floor: Array | None = None
    ) -> Float[Array, " scales"]:
        shape = (self.blocks.count if self.calibration.per_dimension else 1, -1)
        return rms(values.reshape(shape), 0 if floor is None else floor.reshape(shape))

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

    def _resting_segment(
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

    def _resting_error(self, state: FilterState) -> StepError | None:
        if state.global_error is None:
            return None
        order, size = self.field.flattening.order, self.blocks.size
        return StepError(
            state.global_error[:order] * powers(state.dt, order)[:, None],
            jnp.zeros((self.num_derivatives + 1, size), state.dt.dtype),
            state.std(self.blocks, order),
        )

    def _record(
        self,
        model: StepModel,
        updated: Flag,
        state: FilterState,
        error: StepError | None,
    ) -> StepRecord:
        return StepRecord(
            model=model,
            updated=updated.astype(state.dt.dtype),
            calibration=jax.tree.map(jnp.asarray, self.calibration),
            total_misfit=state.total_misfit,
            num_updates=state.num_updates,
            error=error,
        )


def _result(finite: Flag, diverges: Flag) -> diffrax.RESULTS:
    result = RESULTS.where(diverges, RESULTS.nonlinear_divergence, RESULTS.successful)
    return RESULTS.where(finite, result, RESULTS.nonfinite)
