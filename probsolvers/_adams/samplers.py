import abc
import dataclasses
from typing import NoReturn

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._adapter.results import RESULTS, fail_if
from .._checks import check_count
from .._linalg import matvec
from .._tracing import select
from .equation import Equation, Expansion, signed_log_determinant

Outcome = tuple[Float[Array, " d"], diffrax.RESULTS]


class AbstractSampler(eqx.Module):
    """How `ProbAdamsMoulton` draws a step, whose equation has a Gaussian residual.

    Both abstract methods give an increment of the flattened state, and a member of
    `diffrax.RESULTS`. `equation.residual(increment)` is the residual, and
    `equation.solve(target, guess)` inverts it.
    """

    @abc.abstractmethod
    def expansion_point(self, equation: Equation) -> Outcome:
        """Where to linearise the equation. That gives the step without noise."""

    @abc.abstractmethod
    def draw(
        self, equation: Equation, expansion: Expansion, key: PRNGKeyArray
    ) -> Outcome:
        """The random step. `expansion.transform(white)` is the linearised one."""

    def order(self, order: int) -> int:
        """The order that it keeps of a method's."""
        return order


class GaussianSampler(AbstractSampler):
    """Solve the implicit step, and add the Gaussian noise of the equation's tangent.

    It keeps the method's order, and is differentiable.
    """

    def expansion_point(self, equation: Equation) -> Outcome:
        return _root(equation)

    def draw(
        self, equation: Equation, expansion: Expansion, key: PRNGKeyArray
    ) -> Outcome:
        return expansion.transform(_white(key, expansion)), RESULTS.successful


class LinearisedSampler(AbstractSampler):
    """Linearise the field at the last state, and take no Newton iteration.

    That caps the order at 2. From section 2.4 of Teymur et al., *Implicit probabilistic
    integrators for ODEs*.
    """

    def expansion_point(self, equation: Equation) -> Outcome:
        return jnp.zeros_like(equation.known), RESULTS.successful

    def draw(
        self, equation: Equation, expansion: Expansion, key: PRNGKeyArray
    ) -> Outcome:
        return expansion.transform(_white(key, expansion)), RESULTS.successful

    def order(self, order: int) -> int:
        return min(order, 2)


class ExactSampler(AbstractSampler):
    """Draw from the step's own density, which is not Gaussian if the field is curved.

    It runs a Metropolis–Hastings chain whose proposals solve the equation for a random
    residual. Choose it if the noise is large enough to feel the curvature. It has no
    gradient.

    **Arguments:**

    - `num_proposals`: how many proposals follow the first. Each takes a Newton solve.
    """

    _: dataclasses.KW_ONLY
    num_proposals: int = eqx.field(default=5, static=True)

    def __check_init__(self) -> None:
        check_count("num_proposals", self.num_proposals)

    def expansion_point(self, equation: Equation) -> Outcome:
        return _root(equation)

    def draw(
        self, equation: Equation, expansion: Expansion, key: PRNGKeyArray
    ) -> Outcome:
        expansion = _without_derivative(expansion)

        def propose(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
            *current, result = carry
            residual_key, coin_key = jax.random.split(key)
            target = matvec(expansion.residual_factor, _white(residual_key, expansion))
            increment, found = equation.solve(target, expansion.mean)
            matrix = equation.matrix(equation.linearise(increment)[1])
            sign, log_volume = signed_log_determinant(matrix)
            result = fail_if(found != RESULTS.successful, found, result)
            # Where the residual folds over, proposals miss a part of the density.
            result = fail_if(sign != orientation, RESULTS.nonlinear_divergence, result)
            # A proposal's density is the step's, times this determinant.
            threshold = jax.random.exponential(coin_key, dtype=log_volume.dtype)
            accepted = log_volume - threshold <= current[1]
            return (*select(accepted, [increment, log_volume], current), result), None

        orientation, _ = signed_log_determinant(expansion.matrix)
        # The infinity accepts the first proposal.
        unset = jnp.full((), jnp.inf, expansion.mean.dtype)
        start = (expansion.mean, unset, RESULTS.successful)
        keys = jax.random.split(key, 1 + self.num_proposals)
        (increment, _, result), _ = jax.lax.scan(propose, start, keys)
        return increment, result


def _root(equation: Equation) -> Outcome:
    # From the last state: on a stiff problem an explicit guess lands far away.
    return equation.solve(0, jnp.zeros_like(equation.known))


def _white(key: PRNGKeyArray, expansion: Expansion) -> Float[Array, " d"]:
    return jax.random.normal(key, expansion.mean.shape, expansion.mean.dtype)


@jax.custom_jvp
def _without_derivative(tree: PyTree) -> PyTree:
    return tree


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(
        "`sampler=ExactSampler()` has no right gradient: a trajectory jumps wherever a "
        "proposal's acceptance changes, and derivatives at a fixed key would miss "
        "that. Use `sampler=GaussianSampler()`, which has the same order."
    )
