"""One step of an ODE filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._field import Field
from .._gaussian import Blocks, Conditional
from .._linalg import matmul, powers, rms, safe_reciprocal
from .._priors import AbstractPrior, pascal
from .._tracing import select
from .._types import Flag, RealLike, Scalar
from .calibration import AbstractCalibration
from .initialisation import AbstractInitialisation
from .interpolation import Segment
from .local_error import estimate_local_error
from .record import StepRecord
from .state import FilterState, expand
from .step import Constraint, StepModel

# The field's value, and the blocks of its Jacobian that the solver uses.
BlockJacobian: TypeAlias = Callable[
    [Field, Scalar, Float[Array, "order d"]],
    tuple[Float[Array, " d"], Float[Array, "blocks group order group"]],
]


# How many tolerances one update may move `y`. Shorter steps do not always move it less.
_MAX_SHIFT = 3000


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

    def start(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        higher, dt = expand(
            self.initialisation, self.field, t0, t1, y, self.num_derivatives
        )
        per_dimension = self.calibration.per_dimension
        return FilterState.exact(y, higher, dt, self.blocks, per_dimension)

    def blank(self, y: Float[Array, "order d"]) -> FilterState:
        """A state with the shapes of `start`'s, at no cost."""
        higher = jnp.zeros((self.num_derivatives + 1 - len(y), y.shape[1]), y.dtype)
        dt, per_dimension = jnp.ones((), y.dtype), self.calibration.per_dimension
        return FilterState.exact(y, higher, dt, self.blocks, per_dimension)

    def restart(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"], state: FilterState
    ) -> FilterState:
        """After a jump: find the derivatives anew, and keep the uncertainty of `y`."""
        fresh, order = self.start(t0, t1, y), len(y)
        ratio = fresh.dt / state.dt
        kept = state.factor[:, : order * self.blocks.group]
        kept = kept * self.blocks.spread(powers(ratio, order))
        # Derivatives that did not vary with `y` would pin it down at the next update.
        constraint = self._constraint(t0, y, fresh.coefficients(y), fresh.dt)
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
        order, size = len(y), self.num_derivatives + 1
        length = state.lag + jnp.asarray(t1 - t0, y.dtype)
        # Finished members of a batch step by zero, and must not divide by that.
        dt = jnp.where(length > 0, length, state.dt)
        ratios = powers(length / state.dt, size)
        per_unit = safe_reciprocal(powers(length, order))[:, None] if order > 1 else 1

        coefficients = state.coefficients(y)
        start = coefficients * ratios[:, None]
        transition, noise_factor = self.prior.discretise(size - 1, dt)
        # Increments are summed apart from `y`, which is then rounded only once.
        change = matmul(transition - jnp.eye(size, dtype=y.dtype), start)
        drift = change[:order] * per_unit
        predicted_y = y + (drift - state.drift)

        constraint = self._constraint(t1, predicted_y, start + change, length)
        local = estimate_local_error(constraint, noise_factor, self.blocks)
        # Below rounding the defect is noise, and a scale that followed it is chaotic.
        magnitude = jnp.abs(start[order - 1]) + jnp.abs(start[order])
        rounding = jnp.finfo(y.dtype).eps * magnitude
        local_scale = self._rms_by_scale(local.whitened_defect, rounding)
        model = self._model(state, dt, ratios, local_scale, constraint)
        update = model.update(query, state.num_cutbacks > self.max_cutbacks)

        change = change + update.correction
        updated_y = y + (change[:order] * per_unit - state.drift)
        error = jax.lax.stop_gradient(local.error * per_unit)
        misfit = self._rms_by_scale(update.whitened_defect)
        updated = FilterState(
            higher=(start + change)[order:],
            dt=dt,
            factor=update.factor,
            noise=model.noise,
            unit=model.unit,
            total_misfit=jnp.hypot(state.total_misfit, misfit),
            num_updates=state.num_updates + 1,
            num_cutbacks=state.num_cutbacks + jnp.where(dt < 0.95 * state.dt, 1, 0),
            lag=jnp.zeros_like(dt),
            drift=jnp.zeros_like(y),
            last_error=jnp.max(error),
            monitor=state.monitor.record(
                updated_y[-1], (start + change)[order] / dt**order, error[-1], dt
            ),
        )

        finite = jnp.all(jnp.isfinite(change)) & jnp.all(jnp.isfinite(updated_y))
        diverges = updated.monitor.diverges(error[-1], size - 1) & self.check_divergence
        failed = ~finite | diverges
        holds = failed | state.is_sliver(length, error, y)
        new_state = select(holds, state.hold(length, drift), updated)

        if self.jacobian is not None and not self.calibration._follows_defect:
            # Where the scale is too small, the update blames the defect on `y`, and
            # moves it by far more than the local error.
            shift = jax.lax.stop_gradient(update.correction[:order] * per_unit)
            error = jnp.maximum(error, jnp.where(holds, 0, jnp.abs(shift) / _MAX_SHIFT))

        # A step that holds is described in the old units: its own may underflow.
        correction = update.correction + matmul(
            transition - _taylor_shift(start), start
        )
        segment = dataclasses.replace(
            self._resting_segment(y, state),
            start=jnp.where(holds, coefficients, start),
            correction=jnp.where(holds, 0, correction),
            dt=new_state.dt,
            valid=(~failed).astype(y.dtype),
        )
        model = select(holds, self.resting_model(state), model)
        # Diffrax takes a NaN for an event, so a failed step returns its input.
        new_y = jnp.where(failed, y, jnp.where(holds, predicted_y, updated_y))
        flattening = self.field.flattening
        return Advance(
            y=flattening.unflatten(new_y),
            error=flattening.unravel(jnp.where(failed, jnp.inf, error)),
            state=new_state,
            result=_result(finite, diverges),
            segment=segment,
            record=self._record(model, ~holds, new_state),
            backward=select(holds, update.backward.with_map(query), update.backward),
        )

    def rest(
        self, y: Float[Array, "order d"], state: FilterState
    ) -> tuple[Segment, StepRecord]:
        """The description of a step of length zero."""
        record = self._record(self.resting_model(state), jnp.asarray(False), state)
        return self._resting_segment(y, state), record

    def _constraint(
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
        return Constraint.linearised(value, jacobian, predicted, dt, self.blocks)

    def _model(
        self,
        state: FilterState,
        dt: Scalar,
        ratios: Float[Array, " n"],
        local_scale: Float[Array, " scales"],
        constraint: Constraint,
    ) -> StepModel:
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
        order, dtype = len(state.drift), state.dt.dtype
        defect = jnp.zeros((count, group, columns), dtype)
        coupling = jnp.zeros((count, group, order * group), dtype)
        return StepModel(
            prior=jax.tree.map(jnp.asarray, self.prior),
            dt=state.dt,
            factor=state.factor,
            noise=state.noise,
            unit=state.unit,
            constraint=Constraint(
                defect, None if self.jacobian is None else coupling, order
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
            lag=state.lag,
            valid=jnp.ones_like(state.dt),
            flattening=self.field.flattening,
        )

    def _record(
        self, model: StepModel, updated: Flag, state: FilterState
    ) -> StepRecord:
        return StepRecord(
            model=model,
            updated=updated.astype(state.dt.dtype),
            calibration=jax.tree.map(jnp.asarray, self.calibration),
            total_misfit=state.total_misfit,
            num_updates=state.num_updates,
        )


def _taylor_shift(coefficients: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return jnp.asarray(pascal(len(coefficients)), coefficients.dtype)


def _result(finite: Flag, diverges: Flag) -> diffrax.RESULTS:
    results: Any = diffrax.RESULTS  # Pyright rejects the inherited members.
    result = results.where(diverges, results.nonlinear_divergence, results.successful)
    return results.where(finite, result, results.nonfinite)
