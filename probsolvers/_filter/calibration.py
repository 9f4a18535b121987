import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._adapter.results import ScaleCheck
from .._checks import as_real_array, check_part
from .._types import Scalar

_BAD_SCALE = "`FixedScale`'s `scale` must be positive and finite: a number or a vector"
# Steps within this share of each other are equal. It allows for rounding in float32.
_EQUAL = 0.01
# The scale of a solution at rest cannot serve for what follows. With 1e4, it also
# changed in the fast phase of FitzHugh–Nagumo at steps of 0.1, and the error was 40%.
_MAX_GROWTH = 1e6


class AbstractCalibration(eqx.Module):
    """How a filter chooses the output scale of its prior.

    A scale has one entry, or one for each component if `per_dimension` is set. A
    subclass must give that flag, as a static field.
    """

    per_dimension: eqx.AbstractVar[bool]
    follows_residual: ClassVar[bool] = False
    """Whether the scale follows each step's residual. If not, an update can move `y` by
    far more than the local error, so the controller is also told of that move."""
    matches_error: ClassVar[bool] = False
    """Whether `probsolve` scales the error bars to an estimate of the error."""

    def __check_init__(self) -> None:
        check_part("exact_gradient", wants_exact_gradient(self), bool, "True")

    @abc.abstractmethod
    def step_scale(
        self, previous: Float[Array, " blocks"], local: Float[Array, " blocks"]
    ) -> Float[Array, " blocks"]:
        """The scale of this step's noise, in the arbitrary unit of the arguments.

        `previous` is the last step's, and arbitrary at first. `local` is the one at
        which this step's noise alone explains its residual.
        """

    def keeps_scale(
        self, step_ratio: Scalar, growth: Float[Array, " scales"]
    ) -> Bool[Array, " scales"] | bool:
        """Whether a fixed step keeps the last scale, in place of `step_scale`'s.

        `step_ratio` is its length over the last step's, and `growth` is that new scale
        over the last.
        """
        return False

    @abc.abstractmethod
    def log_rescaling(
        self, log_scale: Float[Array, " scales"], misfit: Float[Array, " scales"]
    ) -> Float[Array, " scales"]:
        """The logarithm of the factor on every standard deviation, after the solve.

        `log_scale` is the logarithm of the last step's scale. `misfit` is the root mean
        square of all whitened residuals.
        """

    def check_scale(self) -> ScaleCheck | None:
        """A flag and a message, if a traced or trained parameter can be invalid.

        Where the flag is set, `probsolve` fails with that message.
        """
        return None


class AbstractLocalScale(AbstractCalibration):
    """A new output scale at each step, from that step's residual."""

    follows_residual: ClassVar[bool] = True

    def __check_init__(self) -> None:
        _check_per_dimension(self.per_dimension)

    def step_scale(
        self, previous: Float[Array, " blocks"], local: Float[Array, " blocks"]
    ) -> Float[Array, " blocks"]:
        return local

    def log_rescaling(
        self, log_scale: Float[Array, " scales"], misfit: Float[Array, " scales"]
    ) -> Float[Array, " scales"]:
        return jnp.zeros_like(log_scale)


class DynamicScale(AbstractLocalScale):
    """A new output scale at each step, from that step's residual.

    It gives the papers' posterior for adaptive steps, with no second solve. Its std can
    be orders of magnitude from the error, most of all in float32 at a high order.

    **Arguments:**

    - `per_dimension`: fit one scale to each component. Not for `EK1`.
    - `exact_gradient`: on adaptive steps too, differentiate the filter itself, with the
        step sizes held constant. That can be far from the solution's derivative, which
        is the default there.
    """

    per_dimension: bool = eqx.field(default=False, static=True)
    _: dataclasses.KW_ONLY
    exact_gradient: bool = eqx.field(default=False, static=True)


class ErrorMatchedScale(AbstractLocalScale):
    """The default: error bars of the size of the error, for each time and component.

    The steps and the means are those of `DynamicScale()`, or with `ParaIEKS` those of
    `MLEScale()`. `probsolve` then estimates the global error e, as it does for a
    classical solver, and gives it as `posterior.error`. The posterior's covariance is
    e eᵀ, plus the filter's own, scaled to what the estimate may miss.

    **Arguments:**

    - `exact_gradient`: as for `DynamicScale`.
    - `hold_on_equal_steps`: on fixed steps, keep the scale while the step length stays
        within 1%, unless the residual asks for a million times more. The means then
        have the accuracy and stability of `MLEScale`'s on equal steps, and are
        `DynamicScale`'s on irregular and adaptive ones.

    `posterior.derivative(k)` has the error of that derivative. It comes from the
    reference's interpolant, of degree 7 or 9, so for k near that it is too large. The
    reference's steps are at most 4 times the filter's mean step.
    """

    _: dataclasses.KW_ONLY
    exact_gradient: bool = eqx.field(default=False, static=True)
    hold_on_equal_steps: bool = eqx.field(default=False, static=True)
    per_dimension: ClassVar[bool] = False
    matches_error: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_part("hold_on_equal_steps", self.hold_on_equal_steps, bool, "True")

    def keeps_scale(
        self, step_ratio: Scalar, growth: Float[Array, " scales"]
    ) -> Bool[Array, " scales"] | bool:
        if not self.hold_on_equal_steps:
            return False
        return (jnp.abs(step_ratio - 1) < _EQUAL)[None] & (growth < _MAX_GROWTH)


class MLEScale(AbstractCalibration):
    """One output scale for the whole solve, by maximum likelihood.

    It gives the papers' posterior for fixed steps, with no second solve. Its std can be
    orders of magnitude from the error. The means do not depend on the scale. Only
    `ParaIEKS` takes it on adaptive steps.

    **Arguments:**

    - `per_dimension`: fit one scale to each component. Not for `EK1`.
    - `exact_gradient`: as for `DynamicScale`.
    """

    per_dimension: bool = eqx.field(default=False, static=True)
    _: dataclasses.KW_ONLY
    exact_gradient: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        _check_per_dimension(self.per_dimension)

    def step_scale(
        self, previous: Float[Array, " blocks"], local: Float[Array, " blocks"]
    ) -> Float[Array, " blocks"]:
        return previous

    def log_rescaling(
        self, log_scale: Float[Array, " scales"], misfit: Float[Array, " scales"]
    ) -> Float[Array, " scales"]:
        return jnp.log(misfit)


class FixedScale(AbstractCalibration):
    """An output scale that you choose.

    It is stored as an array, so a new value recompiles nothing and gradients reach
    it. Optax will train it if the solver is part of your model. Only `ParaIEKS` takes
    it on adaptive steps.

    **Arguments:**

    - `scale`: a positive number. Except with `EK1`, it may also be a vector with one
        entry for each component of the flattened state.
    - `exact_gradient`: as for `DynamicScale`.
    """

    scale: Float[Array, "*d"]
    exact_gradient: bool = eqx.field(static=True)

    def __init__(self, scale: Float[ArrayLike, "*d"], *, exact_gradient: bool = False):
        self.exact_gradient = exact_gradient
        self.scale = as_real_array(scale, _BAD_SCALE, max_ndim=1, valid=lambda x: x > 0)

    @property
    def per_dimension(self) -> bool:
        return self.scale.ndim == 1

    def step_scale(
        self, previous: Float[Array, " blocks"], local: Float[Array, " blocks"]
    ) -> Float[Array, " blocks"]:
        if self.per_dimension and self.scale.shape != previous.shape:
            raise ValueError(
                f"`FixedScale(scale)` has {self.scale.size} entries for a state with "
                f"{previous.size} components. Pass one for each, or a single number."
            )
        return previous

    def log_rescaling(
        self, log_scale: Float[Array, " scales"], misfit: Float[Array, " scales"]
    ) -> Float[Array, " scales"]:
        return jnp.log(self.scale.astype(log_scale.dtype)) - log_scale

    def check_scale(self) -> ScaleCheck:
        valid = jnp.all(jnp.isfinite(self.scale) & (self.scale > 0))
        return ScaleCheck(~valid, f"{_BAD_SCALE}. Train its logarithm.")


def wants_exact_gradient(calibration: AbstractCalibration) -> bool:
    # A user's subclass need not have the flag.
    return getattr(calibration, "exact_gradient", False)


def check_adaptive_steps(calibration: AbstractCalibration) -> None:
    """A constant scale blames a short step's residual on the long steps before it. The
    update then moves `y` by thousands of tolerances, and no shorter step cures that."""
    if isinstance(calibration, MLEScale | FixedScale):
        raise ValueError(
            f"`calibration={type(calibration).__name__}` cannot meet the tolerance of "
            "an adaptive `stepsize_controller`. Leave `calibration` out, or pass "
            "`DynamicScale()`. To keep one scale for all steps, take fixed steps."
        )


def _check_per_dimension(per_dimension: object) -> None:
    if not isinstance(per_dimension, bool):
        raise TypeError(
            f"`per_dimension` must be True or False, got {per_dimension!r}. To choose "
            "the scale yourself, use `FixedScale(scale)`."
        )
