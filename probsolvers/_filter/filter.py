"""A filter's parts, bound to one ODE."""

import dataclasses
import functools as ft
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._adapter.caller import Mode
from .._adapter.divergence import DivergenceGuard
from .._gaussian import Blocks, BlockUpdate, ScaledFactor
from .._linalg import identity, powers, rms, triangularise
from .._model.initialisation import AbstractInitialisation
from .._model.observation import ODEObservation
from .._priors import AbstractPrior
from .._types import Flag, RealLike, Scalar
from .calibration import AbstractCalibration
from .domain import Domain
from .equation import Equation
from .interpolation import Segment, StepRecord
from .local_error import AbstractLocalError, LocalError
from .prediction import Belief, Prediction
from .relinearise import near_update
from .short_step import first_unit
from .state import FilterState
from .step import Step, StepModel, filter_step
from .transient import Start, past_transient

# The std of a coefficient that a start only guesses, over the guess of its error. With
# 1, the first ten steps still ring.
_DOUBT = 100


@dataclasses.dataclass(frozen=True)
class Filter:
    equation: Equation
    num_derivatives: int
    prior: AbstractPrior
    calibration: AbstractCalibration
    local_error: AbstractLocalError
    initialisation: AbstractInitialisation
    iterations: int
    check_divergence: bool
    is_adaptive: bool
    is_implicit: bool
    # Those of the covariance.
    blocks: Blocks

    @property
    def is_coupled(self) -> bool:
        """Whether the Jacobian couples the blocks."""
        return self.blocks != self.equation.blocks

    def step(self, belief: Belief, t1: RealLike, dt: RealLike, **options: Any) -> Step:
        """`filter_step`, on the ODE at `t1`. The `options` must have `calibrate`."""
        linearise = ft.partial(self._linearise, t1)
        # Only a controller can judge a step that has left the field's domain.
        if self.is_adaptive:
            first = self._near_update if self.is_implicit else self._in_domain
            options["linearise_first"] = ft.partial(first, t1)
        return filter_step(
            belief,
            dt,
            prior=self.prior,
            blocks=self.blocks,
            linearise=linearise,
            estimate_error=self.local_error,
            iterations=self.iterations,
            **options,
        )

    def calibrate(
        self,
        is_first: Flag,
        predicted: Prediction,
        local: LocalError,
        least: RealLike = 0,
    ) -> ScaledFactor:
        covariance, order = predicted.covariance, len(predicted.y0)
        # Below rounding the residual is noise, and a scale that followed it is chaotic.
        size = jnp.abs(predicted.start[order - 1]) + jnp.abs(predicted.start[order])
        rounding = jnp.finfo(size.dtype).eps * size
        scale = self.rms(local.whitened_residual, rounding) / covariance.unit
        first = scale if self.calibration.follows_residual else 1
        previous = jnp.where(is_first, first, covariance.noise)
        noise = self.calibration.step_scale(previous, scale)
        if not self.is_adaptive:
            keeps = self.calibration.keeps_scale(predicted.ratios[1], noise / previous)
            noise = jnp.where(keeps, previous, noise)
        else:
            noise = jnp.maximum(noise, least)
        return dataclasses.replace(covariance, noise=noise).normalised()

    def rms(
        self, values: Float[Array, "blocks group columns"], floor: Array | None = None
    ) -> Float[Array, " scales"]:
        """Over the components that share an output scale."""
        shape = (self._num_scales, -1)
        return rms(values.reshape(shape), 0 if floor is None else floor.reshape(shape))

    def start(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> FilterState:
        if self.equation.mass is not None:
            y, _ = self.equation.make_consistent(t0, y)
        start, dt = self._expand(t0, t1, y)
        state = self._exact(y, start, dt)
        return self._doubting(state, start) if self._skips_transients else state

    def blank(self, y: Float[Array, "order d"]) -> FilterState:
        """A state with the shapes of `start`'s, at no cost."""
        higher = jnp.zeros((self.num_derivatives + 1 - len(y), y.shape[1]), y.dtype)
        return self._exact(y, Start.exact(y, higher), jnp.ones((), y.dtype))

    def restart(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"], state: FilterState
    ) -> FilterState:
        """After a jump: find the derivatives anew, and keep the uncertainty of `y`."""
        domain = self._domain(t0, y)
        equation, inside = domain.restrict(self.equation), domain.clip(y)
        start, dt = self._expand(t0, t1, inside)
        fresh, old = self._exact(y, start, dt), state.covariance
        ratio, order = fresh.dt / state.dt, len(y)
        kept = old.factor[:, : order * self.blocks.group]
        kept = kept * self.blocks.spread(powers(ratio, order))
        if self._skips_transients:
            free = [(0, 0), (0, 0), (0, kept.shape[2] - kept.shape[1])]
            kept = jnp.pad(triangularise(kept), free)
        # Derivatives that did not vary with `y` would pin it down at the next update.
        observation = equation.linearise(t0, inside, fresh.belief(y).mean(), fresh.dt)
        observation = observation.diagonal() if self.is_coupled else observation
        factor = observation.extend(kept, self.num_derivatives + 1)
        if self._skips_transients:
            # That series diverges too. The start's own error takes its place.
            alone = jnp.pad(
                kept, [(0, 0), (0, factor.shape[1] - kept.shape[1]), (0, 0)]
            )
            factor = jnp.where(jnp.any(start.error > 0), alone, factor)
        noise = old.noise * ratio ** (self.num_derivatives + 0.5)
        state = dataclasses.replace(
            fresh,
            covariance=ScaledFactor(factor, noise, old.unit),
            total_misfit=state.total_misfit,
            num_updates=state.num_updates,
            guard=fresh.guard.with_size_of(state.guard),
            watch=state.watch,
        )
        return self._doubting(state, start) if self._skips_transients else state

    def without_update(
        self, y: Float[Array, "order d"], state: FilterState
    ) -> tuple[Segment, StepRecord]:
        """A step from `state` that has no update, in the units of the last one."""
        start, zero = state.belief(y).mean(), jnp.zeros_like(state.dt)
        flattening = self.equation.field.flattening
        count, group, columns = dataclasses.astuple(self.blocks)
        coupling = jnp.zeros((count, group, len(y) * group), y.dtype)
        observation = ODEObservation(
            residual=jnp.zeros((count, group, columns), y.dtype),
            coupling=None if self.equation.jacobian is None else coupling,
            order=len(y),
            algebraic=state.algebraic,
        )
        if self.is_coupled:
            shape = (count, len(y) + 1, len(y) + 1)
            factor = jnp.broadcast_to(identity(shape[1], y.dtype), shape)
            observation = BlockUpdate(jnp.zeros_like(factor[..., :1]), factor)
        shift = jax.tree.map(jnp.zeros_like, state.shift)
        prior, calibration = jax.tree.map(jnp.asarray, (self.prior, self.calibration))
        model = StepModel(prior, state.dt, state.covariance, observation, self.blocks)
        return (
            Segment(
                start, jnp.zeros_like(start), state.dt, zero + 1, flattening, shift
            ),
            StepRecord(model, zero, calibration, state.total_misfit, state.num_updates),
        )

    @property
    def _num_scales(self) -> int:
        return self.blocks.count if self.calibration.per_dimension else 1

    @property
    def _skips_transients(self) -> bool:
        """A controller resolves a transient, and an exponential prior follows it."""
        is_plain = self.prior.linear_part() is None
        return self.is_implicit and not self.is_adaptive and is_plain

    def _linearise(self, t: RealLike, at: Prediction) -> ODEObservation:
        equation, y = at.domain.restrict(self.equation), at.domain.clip(at.y)
        observation = equation.linearise(t, y, at.mean, at.length)
        return observation.without_rounding(at.y, at.change)

    def _in_domain(
        self, t: RealLike, at: Prediction
    ) -> tuple[Prediction, ODEObservation]:
        """For an explicit filter, which has no evaluation to spare."""
        domain, observation = Domain.with_value(
            at.y, lambda y: self.equation.linearise(t, y, at.mean, at.length)
        )
        return dataclasses.replace(at, domain=domain), observation

    def _near_update(
        self, t: RealLike, at: Prediction
    ) -> tuple[Prediction, ODEObservation]:
        # Newton's method starts from the last state.
        domain = self._domain(t, jnp.minimum(at.y0, at.y))
        at, equation = dataclasses.replace(at, domain=domain), self.equation

        def residual(at: Prediction) -> Array:
            y = domain.clip(at.y)
            return domain.restrict(equation).residual(t, y, at.mean, at.length)

        linearise = ft.partial(self._linearise, t)
        return at, near_update(at, equation.blocks, linearise, residual)

    def _domain(self, t: RealLike, y: Float[Array, "order d"]) -> Domain:
        if not self.is_adaptive:
            return Domain()
        return Domain.around(y, ft.partial(self.equation.field, jnp.asarray(t)))

    def _expand(
        self, t0: RealLike, t1: RealLike, y: Float[Array, "order d"]
    ) -> tuple[Start, Scalar]:
        """With its unit of time."""
        dt = jnp.where(t1 > t0, t1 - t0, 1).astype(y.dtype)
        degree = self.num_derivatives + 1 - len(y)
        higher = self.equation.expand(self.initialisation, t0, dt, y, degree)
        start = Start.exact(y, higher)
        if self._skips_transients:
            start = past_transient(self.equation, t0, dt, y, higher)
        higher, dt = first_unit(start.higher, dt, len(y))
        return start._replace(higher=higher), dt

    def _doubting(self, state: FilterState, start: Start) -> FilterState:
        """With `start.error` in the last columns of the factor, which are free."""
        old, (_, rows, rank) = state.covariance, state.covariance.factor.shape
        error = jnp.max(start.error.reshape(self._num_scales, -1), axis=1)
        # A constant scale has no unit until the solve ends.
        size = error / old.unit if self.calibration.follows_residual else old.noise
        size = jnp.where(error > 0, _DOUBT * size, 0)[:, None, None]
        own = np.eye(rows, rank, rank - rows, dtype=size.dtype)
        own[: (len(start.shift) + 1) * self.blocks.group] = 0
        covariance = dataclasses.replace(old, factor=old.factor + size * own[None])
        # Through a shared scale, that error reaches even the smallest component.
        guard = state.guard.with_least_size(error)
        return dataclasses.replace(state, covariance=covariance, guard=guard)

    def _exact(
        self, y: Float[Array, "order d"], start: Start, dt: Scalar
    ) -> FilterState:
        """The state before any step, without uncertainty."""
        count, group, mass = self.blocks.count, self.blocks.group, self.equation.mass
        rows = (self.num_derivatives + 1) * group
        zero, ones = jnp.zeros_like(dt), jnp.ones(count, y.dtype)
        # The ODE fixes one row of a block, unless it couples that to other blocks.
        rank = rows if self.is_coupled else rows - group
        factor = jnp.zeros((count, rows, rank), y.dtype)
        belief = Belief(y, start.higher, dt, ScaledFactor(factor, ones, ones))
        return FilterState(
            higher=start.higher,
            dt=dt,
            covariance=belief.covariance,
            total_misfit=jnp.zeros(self._num_scales, y.dtype),
            num_updates=zero,
            direction=self.equation.field.flattening.direction.astype(jnp.int8),
            time_since_update=zero,
            last_error=zero,
            guard=DivergenceGuard.start(y[-1], belief.slope),
            algebraic=mass and mass.algebraic,
            shift=start.shift if self.is_implicit else None,
            mode=Mode(self.is_adaptive),
        )
