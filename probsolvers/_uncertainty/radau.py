"""The reference for stiff problems and mass matrices.

After Hairer and Wanner, *Solving ordinary differential equations II*, section IV.8.
"""

import functools as ft
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._implicit.collocation import radau, radau_differentiation
from .._implicit.derivative import raise_unless_solved, with_implicit_derivative
from .._implicit.mass import Mass
from .._linalg import finite_part, inverse, matmul
from .._tracing import map_over_time, stop_gradient
from .._types import FirstOrderField, Flag, Scalar
from .method import (
    AbstractMethod,
    BlockDiagonal,
    Interval,
    Proposal,
    Tolerance,
    divided_differences,
    taylor_coefficients,
)

_MAX_ITERATIONS = 12
# The share of the step's error that is left to Newton's method. Unlike the rest of that
# error, it does not vanish at the step's end, and so it adds up.
_NEWTON_SHARE = 0.003
_MAX_SWEEPS = 60
# Above this size a factorisation is cheaper than an inverse.
_MAX_INVERTED = 16
_UNSOLVED = (
    "The derivative of the error estimate did not converge, so the gradient would be "
    "wrong. Give the solver the whole and exact `jacobian`, as `EK1` has by default."
)


@ft.cache
def _eigensystem(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the inverse Runge–Kutta matrix, as Re(right @ diag(values) @ left).

    The real eigenvalue comes first, and then one of each conjugate pair.
    """
    values, right = np.linalg.eig(radau_differentiation(stages))
    kept = np.argsort(np.imag(values))[stages // 2 :]
    counts = np.where(np.arange(len(kept)) == 0, 1, 2)
    return values[kept], right[:, kept] * counts, np.linalg.inv(right)[kept]


class _NewtonMatrix(eqx.Module):
    """A⁻¹ ⊗ M − I ⊗ h J, as one factorised μ M − h J for each eigenvalue μ of A⁻¹."""

    # Inverses, or LU factors and their permutations.
    factors: tuple[Array, ...]
    stages: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        mass: Float[Array, "rows rows"],
        jacobian: Float[Array, "blocks rows rows"],
        stages: int,
    ) -> "_NewtonMatrix":
        dtype = np.result_type(jacobian.dtype, np.complex64)
        values = jnp.asarray(_eigensystem(stages)[0], dtype)[:, None, None, None]
        shifted = values * mass.astype(dtype)[None, None] - jacobian.astype(dtype)[None]
        if len(mass) <= _MAX_INVERTED:
            return cls((inverse(shifted),), stages)
        factors, _, permutation = jax.lax.linalg.lu(shifted)
        return cls((factors, permutation), stages)

    def solve(self, rhs: Float[Array, "stages size"]) -> Float[Array, "stages size"]:
        dtype = self.factors[0].dtype
        _, right, left = (jnp.asarray(x, dtype) for x in _eigensystem(self.stages))
        parts = self._solve_shifted(matmul(left, rhs.astype(dtype))[:, None])
        return matmul(right, parts[:, 0]).real

    def solve_real(self, rhs: Float[Array, "k size"]) -> Float[Array, "k size"]:
        """With the real eigenvalue's matrix alone."""
        first = _NewtonMatrix(tuple(x[:1] for x in self.factors), self.stages)
        return first._solve_shifted(rhs.astype(self.factors[0].dtype)[None])[0].real

    def _solve_shifted(
        self, rhs: Inexact[Array, "values k size"]
    ) -> Inexact[Array, "values k size"]:
        matrices = self.factors[0]
        x = rhs.reshape(*rhs.shape[:2], matrices.shape[-1], -1).swapaxes(1, 3)
        if len(self.factors) == 1:
            x = matmul(matrices, x)
        else:
            solve = ft.partial(jax.lax.linalg.triangular_solve, left_side=True)
            x = jnp.take_along_axis(x, self.factors[1][..., None], axis=2)
            x = solve(matrices, solve(matrices, x, lower=True, unit_diagonal=True))
        return x.swapaxes(1, 3).reshape(rhs.shape)


class _Iterate(eqx.Module):
    count: Int[Array, ""]
    rises: Float[Array, "stages size"]
    # The last correction and the error that is left, over the tolerance.
    change: Scalar
    remainder: Scalar
    goes_on: Flag


class Radau(AbstractMethod):
    """Radau IIA, of order 2 `stages` − 1, and of order `stages` between the steps."""

    field: FirstOrderField
    jacobian: BlockDiagonal
    mass: Mass | None
    stages: int = eqx.field(static=True)  # An odd number.
    roundings: ClassVar[int] = 16
    # The defect underrates a jump inside the step.
    margin: ClassVar[float] = 20

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([[0, 1], radau(self.stages)[0][:-1]])

    @property
    def error_order(self) -> int:
        return self.stages + 1

    def truncation(
        self, differences: Float[Array, "degree+1 size"]
    ) -> Float[Array, " size"]:
        return 4.0**-self.stages * jnp.abs(differences[-1])

    def propose(
        self, step: Interval, y: Float[Array, " size"], tolerance: Tolerance
    ) -> Proposal:
        start = step.times(np.zeros(1))[0]
        if self.mass is not None:
            # The algebraic variables jump when the field does.
            consistent = self.mass.make_consistent(
                lambda y: (self.field(start, y), self.jacobian(start, y)[0]), y
            )
            y = jnp.where(consistent.found, consistent.y, jnp.nan)
        frozen, inputs = stop_gradient((self, (step, y)))
        matrix = frozen._newton_matrix(*inputs)
        rises, remainder = frozen._newton(*inputs, matrix, tolerance)
        error = frozen._error(*inputs, rises, matrix, tolerance)

        residual = eqx.Partial(Radau._residual, self, step, y)
        solve = eqx.Partial(_solve_linearised, residual, matrix)
        rises = with_implicit_derivative(rises, residual, solve)
        return Proposal(self._differences(y, rises), jnp.maximum(error, remainder))

    def _newton_matrix(self, step: Interval, y: Float[Array, " size"]) -> _NewtonMatrix:
        jacobian = finite_part(self.jacobian(step.times(np.zeros(1))[0], y))
        identity = jnp.eye(jacobian.shape[-1], dtype=y.dtype)
        mass = identity if self.mass is None else self.mass.matrix
        length = step.length.astype(y.dtype)
        return _NewtonMatrix.of(mass, length * jacobian, self.stages)

    def _newton(
        self,
        step: Interval,
        y: Float[Array, " size"],
        matrix: _NewtonMatrix,
        tolerance: Tolerance,
    ) -> tuple[Float[Array, "stages size"], Scalar]:
        """The simplified iteration from zero, and its error over the tolerance."""

        def iterate(old: _Iterate) -> _Iterate:
            correction = matrix.solve(self._residual(step, y, old.rises))
            rises = old.rises - correction
            scale = tolerance.at(jnp.maximum(jnp.abs(y), jnp.abs(y + rises[-1])))
            change = jnp.max(jnp.abs(correction) / scale[None])
            contracts = (change < old.change / 2) & (old.count > 0)
            remainder = jnp.where(contracts, change**2 / (old.change - change), change)
            # The highest term bounds the step's error, which a short step keeps far
            # below the tolerance.
            highest = jnp.max(self.truncation(self._differences(y, rises)) / scale)
            goal = _NEWTON_SHARE * jnp.minimum(highest, 1)
            hopeful = (old.count < 2) | (change < old.change)
            unsure = (remainder > goal) | (old.count == 0)
            goes_on = unsure & hopeful & (old.count + 1 < _MAX_ITERATIONS)
            return _Iterate(old.count + 1, rises, change, remainder, goes_on)

        rises = jnp.zeros((self.stages, len(y)), y.dtype)
        zero = jnp.zeros((), y.dtype)
        start = _Iterate(jnp.zeros((), jnp.int32), rises, zero, zero, jnp.asarray(True))
        last = jax.lax.while_loop(lambda x: x.goes_on, iterate, start)
        return last.rises, last.remainder

    def _defect(
        self,
        step: Interval,
        nodes: np.ndarray,
        values: Float[Array, "k size"],
        slopes: Float[Array, "k size"],
    ) -> Float[Array, "k size"]:
        """M u' − f(u), times the step."""
        if self.mass is not None:
            slopes = matmul(slopes, self.mass.matrix.T)
        fields = map_over_time(self.field, step.times(nodes), values)
        return slopes - step.length.astype(values.dtype) * fields

    def _residual(
        self,
        step: Interval,
        y: Float[Array, " size"],
        rises: Float[Array, "stages size"],
    ) -> Float[Array, "stages size"]:
        """`rises` are the stages less `y`."""
        nodes, integrate = radau(self.stages)
        slopes = matmul(jnp.asarray(np.linalg.inv(integrate), y.dtype), rises)
        return self._defect(step, nodes, y[None] + rises, slopes)

    def _differences(
        self, y: Float[Array, " size"], rises: Float[Array, "stages size"]
    ) -> Float[Array, "stages+1 size"]:
        # The last stage is the second node.
        table = np.roll(divided_differences(self.nodes)[1:, 1:], -1, axis=1)
        return jnp.concatenate([y[None], matmul(jnp.asarray(table, y.dtype), rises)])

    def _error(
        self,
        step: Interval,
        y: Float[Array, " size"],
        rises: Float[Array, "stages size"],
        matrix: _NewtonMatrix,
        tolerance: Tolerance,
    ) -> Float[Array, " size"]:
        """The defect, damped as the equation damps it.

        Hairer takes it at the start, which sees a kink before the first stage. Only
        between two stages does it show the interpolation error of a stiff component.
        """
        middle = radau(self.stages)[0][self.stages // 2 - 1 :][:2].mean()
        probes, differences = np.array([0, middle]), self._differences(y, rises)
        values, slopes = jax.vmap(
            lambda x: taylor_coefficients(differences, self.nodes, x, 2)
        )(jnp.asarray(probes, y.dtype))
        errors = jnp.abs(matrix.solve_real(self._defect(step, probes, values, slopes)))
        # A smooth defect is a multiple of this polynomial.
        shape = np.abs(np.prod(probes[:, None] - radau(self.stages)[0], axis=1))
        error = jnp.maximum(errors[0] * float(shape[1] / shape[0]), errors[1])
        return error / tolerance.at(jnp.maximum(jnp.abs(y), jnp.abs(y + rises[-1])))


def _solve_linearised(
    residual: Callable[[Array], Array],
    matrix: _NewtonMatrix,
    rises: Float[Array, "stages size"],
    rhs: Float[Array, "stages size"],
) -> Float[Array, "stages size"]:
    """With the Jacobian at each stage, by the iteration that found the stages."""
    _, apply = jax.linearize(residual, rises)
    transposed = jax.linear_transpose(matrix.solve, rhs)

    def backward(apply: Callable[[Array], Array], rhs: Array) -> Array:
        x = _richardson(lambda x: transposed(x)[0], apply, rhs)
        return raise_unless_solved(x, rhs, _UNSOLVED)

    return jax.lax.custom_linear_solve(
        apply,
        rhs,
        ft.partial(_richardson, matrix.solve),
        backward,
    )


def _richardson(
    precondition: Callable[[Array], Array], apply: Callable[[Array], Array], rhs: Array
) -> Array:
    def unfinished(carry: tuple[Array, ...]) -> Flag:
        count, x, change = carry
        small = jnp.finfo(x.dtype).eps ** 0.75 * jnp.max(jnp.abs(x))
        return (change > small) & (count < _MAX_SWEEPS)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, _ = carry
        correction = precondition(rhs - apply(x))
        return count + 1, x + correction, jnp.max(jnp.abs(correction))

    start = (jnp.zeros((), jnp.int32), jnp.zeros_like(rhs), jnp.max(jnp.abs(rhs)))
    _, x, change = jax.lax.while_loop(unfinished, sweep, start)
    # It cannot raise: forward mode also comes here on steps that are then rejected.
    converged = change <= jnp.finfo(x.dtype).eps ** 0.25 * jnp.max(jnp.abs(x))
    return jnp.where(converged, x, jnp.nan)
