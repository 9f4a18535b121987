"""What every kind of step is given, and what it gives back."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.field import Field
from .._adapter.results import RESULTS, fail_if
from .._implicit.checked import checked
from .._implicit.jacobian import AbstractJacobian, value_and_jacobian
from .._implicit.newton import Root
from .._linalg import matvec
from .._tracing import all_finite
from .._types import Flag, Scalar
from .lagrange import combine, integrals, values_at


class Step(eqx.Module):
    """The ODE over one step, in forward time, from the flat state `y`."""

    field: Field
    t0: Scalar
    t1: Scalar
    y: Float[Array, " d"]

    @property
    def dt(self) -> Scalar:
        return (self.t1 - self.t0).astype(self.y.dtype)

    def only_if(self, needed: Flag) -> "Step":
        """An empty step where it is not needed: masking alone leaves NaN gradients."""
        return Step(self.field, self.t0, jnp.where(needed, self.t1, self.t0), self.y)

    def times(self, nodes: Float[Array, "*k"]) -> Float[Array, "*k"]:
        # From the end, so that rounding cannot cross a jump that lies just beyond it.
        return self.t1 - (1 - nodes).astype(self.t1.dtype) * (self.t1 - self.t0)

    def slope(self, t: Scalar, increment: Array | float) -> Float[Array, " d"]:
        return self.field(t, (self.y + increment)[None])

    def linearise(
        self, jacobian: AbstractJacobian, t: Scalar, increment: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return value_and_jacobian(checked(jacobian), self.field, t, self.y + increment)


class Proposal(eqx.Module):
    """A step that has yet to be checked."""

    increment: Float[Array, " d"]
    # Between the ends, the state follows the integral of the polynomial through these
    # slopes, which are multiplied by the step.
    nodes: Float[Array, " order"]
    rises: Float[Array, "order d"]
    # It never depends on this step's draw, or rejected steps would bias the noise.
    error: Float[Array, " d"]
    # For the divergence check: the slope that is expected at the end, the local error
    # per unit of missing it, and a `scale`'s noise before stiffness has damped it.
    forecast: Float[Array, " d"]
    error_per_miss: Scalar
    noise: Scalar
    result: diffrax.RESULTS
    # What an implicit step makes of a change in its equation: stiffness damps that.
    damping: Float[Array, "d d"] | None = None

    def miss_at(self, step: Step, fraction: Scalar) -> Float[Array, " d"]:
        """The defect of the step's polynomial, as a change in the state."""
        increment = combine(integrals(self.nodes, fraction), self.rises)
        rise = combine(values_at(self.nodes, fraction), self.rises)
        miss = step.dt * step.slope(step.times(fraction), increment) - rise
        return miss if self.damping is None else matvec(self.damping, miss)


def result_of(root: Root) -> diffrax.RESULTS:
    result = fail_if(~all_finite(root.value), RESULTS.nonfinite, RESULTS.successful)
    return fail_if(~root.converged, RESULTS.nonlinear_max_steps_reached, result)
