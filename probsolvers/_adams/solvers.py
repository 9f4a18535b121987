import dataclasses
import math
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from .._adapter.results import RESULTS, fail_if
from .._checks import check_part
from .._deferred import with_derivative_of
from .._implicit.jacobian import AbstractJacobian, ForwardJacobian, check_full_jacobian
from .._linalg import finite_part, inverse, matvec
from .._randomised.arguments import as_scale, key_parts
from .._randomised.base import noise_size
from .._tracing import closed, differentiate_if_finite
from .._types import RealLike, Scalar
from .base import AbstractAdams
from .equation import Equation, Expansion, row_norms, signed_log_determinant
from .history import Stencil
from .lagrange import average, combine, error_constant, integrals, values_at
from .noise import AbstractNoise, IsotropicNoise
from .samplers import AbstractSampler, GaussianSampler
from .start import explicit_start, implicit_start
from .step import Proposal, Step

_ISOTROPIC = IsotropicNoise()
_GAUSSIAN = GaussianSampler()
_FORWARD = ForwardJacobian()


class ProbAdamsBashforth(AbstractAdams):
    """The explicit Adams method with noise on each step, for non-stiff problems.

    One solve gives one random trajectory, and `probsolve` an ensemble. A step evaluates
    the field twice, or five times if an adaptive one has more than doubled. A fixed
    step with a `scale` evaluates it once.

    **Arguments:**

    - `order`: from 1, which is forward Euler, to 5.
    - `key`: the random key. It is required, and fixes the trajectory.
    - `scale`: as for `Perturbed`. Zero gives the classical method.
    - `check_divergence`: whether to fail a step once the solve has gone unstable.

    The weights follow the real steps, so every controller keeps the order. On y' = −λy,
    the orders 1 to 5 are stable while hλ is below 2, 1, 0.55, 0.3 and 0.16. The first
    `order` − 1 steps are by Radau collocation, without noise. So are those after a
    jump, or after the step grows abruptly.

    Gradients are those of the trajectory at a fixed key. `BacksolveAdjoint(solver=...)`
    and `ImplicitAdjoint` give that of the exact solution instead.

    This is the explicit counterpart in Teymur, Lie, Sullivan and Calderhead, *Implicit
    probabilistic integrators for ODEs*.
    """

    # Users store solvers, so the order and shapes of the arrays are a format.
    key: UInt32[Array, " words"]
    scale: Scalar | None
    key_impl: Any = eqx.field(static=True)
    method_order: int = eqx.field(static=True)
    check_divergence: bool = eqx.field(static=True)

    def __init__(
        self,
        order: int,
        *,
        key: PRNGKeyArray | None = None,
        scale: RealLike | None = None,
        check_divergence: bool = True,
    ):
        self.key, self.key_impl = key_parts(key)
        self.scale = as_scale(scale)
        self.method_order = order
        self.check_divergence = check_divergence

    def order(self, terms: PyTree) -> int:
        return self.method_order

    def _num_past_slopes(self) -> int:
        return self.method_order - 1

    def _can_oscillate(self) -> bool:
        return True

    def _longest_stable(self) -> float:
        return (2, 1, 0.55, 0.3, 0.16)[self.method_order - 1]

    def _start(self, step: Step, slope: Float[Array, " d"]) -> Proposal:
        return explicit_start(step, slope, self.method_order, self.check_divergence)

    def _propose(
        self, step: Step, stencil: Stencil, key: PRNGKeyArray, is_adaptive: bool
    ) -> Proposal:
        nodes, rises = stencil.nodes, step.dt * stencil.slopes
        mean = average(integrals(nodes), rises)
        forecast = stencil.forecast()
        error_per_miss = step.dt * error_constant(nodes, nodes)
        if self.scale is None:
            # A trial step may leave the field's domain.
            miss = differentiate_if_finite(lambda: step.slope(step.t1, mean) - forecast)
            size = jnp.zeros_like(step.dt)
            white = jax.random.normal(key, (), mean.dtype)
            noise = error_per_miss * finite_part(miss) * white
        else:
            # On fixed steps nothing reads the error, and XLA drops this evaluation.
            miss = step.slope(step.t1, mean) - forecast
            size = noise_size(self.scale, step.dt, self.method_order)
            noise = size * jax.random.normal(key, mean.shape, mean.dtype)
        return Proposal(
            increment=mean + noise,
            nodes=nodes,
            rises=rises,
            error=error_per_miss * jnp.abs(miss) + size,
            forecast=forecast,
            error_per_miss=error_per_miss,
            noise=size,
            result=RESULTS.successful,
        )


class ProbAdamsMoulton(AbstractAdams):
    """The implicit Adams method, with noise on the equation of each step.

    One solve gives one random trajectory, and `probsolve` an ensemble. Orders 1 and 2
    suit stiff problems; the higher ones do not. A step is cubic in the state size.

    **Arguments:**

    - `order`: from 1 to 5. Order 1 is backward Euler, and 2 the trapezoidal rule.
    - `key`: the random key. It is required, and fixes the trajectory.
    - `scale`: without one, the noise is as for `Perturbed`. With one, the last slope of
        a step of length h may miss the field by about `scale * h ** (order - 0.5)`. It
        is the paper's √α. Zero gives the classical method.
    - `noise`: the directions of that miss.
    - `sampler`: how to draw a step.
    - `jacobian`: how to get the Jacobian of the field. Where one that you supply
        differs from JAX's own derivative, that takes its place.
    - `check_divergence`: whether to fail a step once the solve has gone unstable or
        rings, or if the step is too long for a growing solution.

    On y' = −λy, the orders 3 to 5 are stable while hλ is below 6, 3 and 1.8. Order 2
    does not damp a stiff transient: it rings, which keeps adaptive steps short. So on
    adaptive steps, it takes the derivative of a Radau IIA step. Otherwise the start and
    the gradients are as for `ProbAdamsBashforth`, with `order` − 2 steps without noise.
    An `AnalyticJacobian` must be exact, since gradients use it.

    From Teymur, Lie, Sullivan and Calderhead, *Implicit probabilistic integrators for
    ODEs*.
    """

    # Users store solvers, so the order and shapes of the arrays are a format.
    key: UInt32[Array, " words"]
    scale: Scalar | None
    noise: AbstractNoise
    sampler: AbstractSampler
    jacobian: AbstractJacobian
    key_impl: Any = eqx.field(static=True)
    method_order: int = eqx.field(static=True)
    check_divergence: bool = eqx.field(static=True)

    def __init__(
        self,
        order: int,
        *,
        key: PRNGKeyArray | None = None,
        scale: RealLike | None = None,
        noise: AbstractNoise = _ISOTROPIC,
        sampler: AbstractSampler = _GAUSSIAN,
        jacobian: AbstractJacobian = _FORWARD,
        check_divergence: bool = True,
    ):
        self.key, self.key_impl = key_parts(key)
        self.scale = as_scale(scale)
        self.noise = noise
        self.sampler = sampler
        self.jacobian = jacobian
        self.method_order = order
        self.check_divergence = check_divergence

    def __check_init__(self) -> None:
        check_part("noise", self.noise, AbstractNoise, "JacobianNoise()")
        check_part("sampler", self.sampler, AbstractSampler, "ExactSampler()")
        check_full_jacobian("ProbAdamsMoulton", self.jacobian)

    def order(self, terms: PyTree) -> int:
        return self.sampler.order(self.method_order)

    def _num_past_slopes(self) -> int:
        return max(self.method_order - 2, 0)

    def _can_oscillate(self) -> bool:
        return self.method_order > 1

    def _longest_stable(self) -> float:
        return (math.inf, math.inf, 6, 3, 1.8)[self.method_order - 1]

    def _start(self, step: Step, slope: Float[Array, " d"]) -> Proposal:
        start = implicit_start(step, slope, self.method_order, self.jacobian)
        return dataclasses.replace(
            start, damping=jnp.eye(len(slope), dtype=slope.dtype)
        )

    def _propose(
        self, step: Step, stencil: Stencil, key: PRNGKeyArray, is_adaptive: bool
    ) -> Proposal:
        # The oldest slope serves only the error estimate.
        nodes = _with_end(stencil.nodes)
        weights, past = integrals(nodes), step.dt * stencil.slopes[:-1]
        known = jnp.zeros_like(step.y)
        if len(past):
            known = (1 - weights[0]) * past[0] + combine(weights[1:], past - past[:1])
        equation = Equation(step, self.jacobian, known, weights[0] * step.dt)

        point, result = self.sampler.expansion_point(equation)
        expansion, jacobian = _expand(equation, point)
        if self.check_divergence:
            # The determinant is one for a short step. To change its sign, the step
            # has to pass a pole, or Newton's method to land on another root.
            sign, _ = signed_log_determinant(expansion.matrix)
            result = fail_if(sign < 0, RESULTS.nonlinear_divergence, result)

        # Not from the field, which would magnify rounding by the stiffness.
        rise = (expansion.mean - known) / weights[0]
        forecast = stencil.forecast(may_lack_oldest=True)
        # The constant falls as steps shrink, but the error at a jump does not.
        even = -jnp.arange(len(nodes), dtype=nodes.dtype)
        constant = jnp.maximum(
            error_constant(nodes, stencil.nodes), error_constant(_with_end(even), even)
        )
        miss = constant * (rise - step.dt * forecast)
        unsolved = matvec(expansion.inverse, equation.residual(expansion.mean))
        error, size = jnp.abs(miss) + jnp.abs(unsolved), jnp.zeros_like(step.dt)
        if self.scale is None:
            # Stiffness magnifies the miss. Only the first normal has a column.
            damped = matvec(expansion.inverse, miss)
            column = matvec(self.noise.factor(equation.gain * jacobian), damped)
            factor = jnp.pad(column[:, None], [(0, 0), (0, len(column) - 1)])
            expansion = dataclasses.replace(expansion, residual_factor=factor)
        else:
            nominal = weights[0] * noise_size(self.scale, step.dt, self.method_order)
            factor = nominal * self.noise.factor(jacobian)
            expansion = dataclasses.replace(expansion, residual_factor=factor)
            error, size = error + expansion.std(), jnp.max(row_norms(factor))
        increment, drawn = self.sampler.draw(equation, expansion, key)
        rises = jnp.concatenate([rise[None], past])
        if is_adaptive and self.method_order == 2:
            mean, rises = _with_damped_derivative(equation, expansion.mean, rises)
            increment = increment + (mean - expansion.mean)
        return Proposal(
            increment=increment,
            nodes=nodes,
            rises=rises,
            error=error,
            forecast=forecast,
            error_per_miss=step.dt * constant,
            noise=size,
            result=fail_if(drawn != RESULTS.successful, drawn, result),
            damping=expansion.inverse,
        )


def _expand(
    equation: Equation, point: Float[Array, " d"]
) -> tuple[Expansion, Float[Array, "d d"]]:
    """Without noise, and with the field's Jacobian."""
    residual, jacobian = equation.linearise(point)
    # Roots and norms have no derivative at zero, which a state meets exactly only if it
    # is zero or has not moved. Anywhere else, NaN is a failure.
    at_zero = jnp.any((equation.step.y + point == 0) | (point == 0))
    jacobian = jnp.where(at_zero, finite_part(jacobian), jacobian)
    matrix = equation.matrix(jacobian)
    inverted = inverse(matrix)
    # At a root this is one more Newton step, which leaves only rounding.
    mean = point - matvec(inverted, residual)
    return Expansion(mean, matrix, inverted, jnp.zeros_like(matrix)), jacobian


def _with_damped_derivative(
    equation: Equation, mean: Float[Array, " d"], rises: Float[Array, "2 d"]
) -> tuple[Float[Array, " d"], Float[Array, "2 d"]]:
    """A trapezoidal step, with the derivative of a Radau IIA step.

    The rule does not damp a stiff mode. A controller resolves that mode in the
    solution, but does not see it in the tangent.
    """

    def radau_step() -> tuple[Array, Array]:
        step = equation.step
        damped = implicit_start(step, jnp.zeros_like(step.y), 2, equation.jacobian)
        ends = [combine(values_at(damped.nodes, x), damped.rises) for x in (1, 0)]
        return damped.increment, jnp.stack(ends)

    return with_derivative_of(operator.call, (closed(radau_step),), (mean, rises))


def _with_end(nodes: Float[Array, " order"]) -> Float[Array, " order"]:
    """The end of the step in the place of the oldest node."""
    return jnp.pad(nodes[:-1], (1, 0), constant_values=1)
