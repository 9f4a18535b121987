"""The step of an ODE filter: predict, linearise, calibrate, condition."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import (
    AbstractObservation,
    Blocks,
    BlockUpdate,
    Conditional,
    Gain,
    ScaledFactor,
)
from .._linalg import apart
from .._priors import AbstractPrior, Transition, discretise_blocks
from .._types import RealLike, Scalar
from .local_error import LocalError
from .prediction import Belief, Prediction, predict


class StepModel(eqx.Module):
    """The deviation from the predicted mean, in terms of standard normal sources.

    The sources are the whitened state at the start of the step, and then the whitened
    process noise. A smoother conditions this model again.
    """

    prior: AbstractPrior
    dt: Scalar
    covariance: ScaledFactor
    observation: Any
    blocks: Blocks = eqx.field(static=True)

    @property
    def num_derivatives(self) -> int:
        return self.covariance.factor.shape[-2] // self.blocks.group - 1

    def discretise(
        self, fraction: Scalar | None = None
    ) -> tuple[Transition, Transition]:
        order = self.num_derivatives
        return discretise_blocks(self.prior, self.blocks, order, self.dt, fraction)

    def factor(
        self, transition: Transition, noise_factor: Transition
    ) -> Float[Array, "blocks rows sources"]:
        """The deviation that a transition gives, as a linear map of the sources."""
        carried = self.blocks.apply(transition, self.covariance.factor)
        fresh = self.covariance.noise[:, None, None] * self.blocks.lift(noise_factor)
        return jnp.concatenate([carried, fresh], axis=-1)

    def gain(
        self,
        discretised: tuple[Transition, Transition],
        query: Float[Array, "blocks k width"] | None,
    ) -> Gain:
        factor = self.factor(*discretised)
        return self.observation.gain(factor, self.covariance.unit, query)

    def in_blocks(self, discretised: tuple[Transition, Transition]) -> "StepModel":
        """If the observation couples the blocks, with what it does to each alone."""
        observation, size = self.observation, self.blocks.count
        if len(observation.residual) == size:
            return self
        update = BlockUpdate.of(
            observation.coupling.reshape(size, -1, size),
            observation.residual.ravel(),
            self.factor(*discretised),
            self.covariance.unit,
        )
        return dataclasses.replace(self, observation=update)


class Step(eqx.Module):
    predicted: Prediction
    model: StepModel
    local: LocalError
    # That at the prediction. The model has that of the last iteration.
    first_residual: Float[Array, "blocks m columns"]
    # The updated mean less the predicted one.
    correction: Float[Array, "n d"]
    belief: Belief
    whitened_residual: Float[Array, "blocks m columns"]
    # The query, given the whitened state after the step.
    backward: Conditional


def filter_step(
    belief: Belief,
    length: RealLike,
    *,
    prior: AbstractPrior,
    blocks: Blocks,
    linearise: Callable[[Prediction], AbstractObservation],
    estimate_error: Callable[[Any, Transition, Blocks], LocalError],
    calibrate: Callable[[Prediction, LocalError], ScaledFactor],
    iterations: int = 1,
    query: Float[Array, "blocks k rank"] | None = None,
    hold: Callable[[Any], Any] = lambda x: x,
    linearise_first: Callable[[Prediction], tuple[Prediction, Any]] | None = None,
) -> Step:
    """`query` is a linear map of the whitened state before the step.

    Everything that enters the gain passes through `hold`, which may stop its gradient.
    `linearise_first` replaces the first `linearise`, and may amend the prediction.
    """
    predicted = predict(prior, blocks, belief, length)
    if linearise_first is None:
        observation = linearise(predicted)
    else:
        predicted, observation = linearise_first(predicted)
    local = estimate_error(hold(observation), hold(predicted.noise_factor), blocks)
    covariance = calibrate(hold(predicted), local)
    discretised = hold((predicted.transition, predicted.noise_factor))
    model = StepModel(prior, predicted.dt, covariance, observation, blocks)
    model = model.in_blocks(discretised)
    gain = hold(model).gain(discretised, query)

    def update_again(_: int, residual: Array) -> Array:
        """From the same prediction and with the same gain, linearised at the update."""
        change = gain.correction(residual)
        again = linearise(predicted.moved(blocks.unpack(change)))
        return again.residual + gain.observation.observed(change)

    residual = model.observation.residual
    if iterations > 1:
        residual = jax.lax.fori_loop(1, iterations, update_again, residual)
    correction = blocks.unpack(gain.correction(residual))
    updated = predicted.moved(correction)
    y, higher = apart(updated.y), updated.mean[len(belief.y) :]
    covariance = dataclasses.replace(covariance, factor=gain.factor)
    return Step(
        predicted=predicted,
        model=eqx.tree_at(lambda x: x.observation.residual, model, residual),
        local=local,
        first_residual=observation.residual,
        correction=correction,
        belief=Belief(y, higher, model.dt, covariance),
        whitened_residual=gain.whiten(residual),
        backward=gain.backward(residual),
    )
