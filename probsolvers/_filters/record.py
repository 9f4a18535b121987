import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._priors import log_noise_unit
from .._types import Scalar
from .calibration import AbstractCalibration
from .step import StepModel


class StepRecord(eqx.Module):
    """What smoothing needs to know of a step, besides its mean.

    Flags and counts are floats, since Diffrax pads `dense_info` with infinities.
    """

    model: StepModel
    # Zero for a sliver or a failed step, which leave the whitened state as it was.
    updated: Scalar
    # The calibration so far, this step included.
    calibration: AbstractCalibration
    total_misfit: Float[Array, " scales"]
    num_updates: Scalar

    def log_scale(self) -> Float[Array, " scales"]:
        """The logarithm of this step's output scale, before any rescaling."""
        model = self.model
        per_block = jnp.log(model.noise) + jnp.log(model.unit)
        log_noise = per_block[: len(self.total_misfit)]
        return log_noise - log_noise_unit(model.num_derivatives, model.dt)

    def log_rescaling(self) -> Float[Array, " scales"]:
        """The logarithm of the factor on every std, if the solve ends here."""
        misfit = self.total_misfit / jnp.sqrt(jnp.maximum(self.num_updates, 1))
        misfit = jnp.where(self.num_updates > 0, misfit, 1)
        return self.calibration.log_rescaling(self.log_scale(), misfit)
