"""Laplace's approximation: the solution and the data, linearised at the inputs' mode.

The mode is differentiated by the implicit function theorem. The solution's derivatives
by the inputs come from forward mode, so only a gradient by something else in the ODE
goes through the user's adjoint.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._checks import is_traced
from .._deferred import with_tangent_of
from .._linalg import finite_part, hypot, matmul, matvec, norm, safe_reciprocal
from .._tracing import closed, stop_gradient
from .._types import Flag, Scalar
from .crossing import Crossing
from .data import Data, Measured
from .mode import Point, Quadratic, find_mode
from .observable import Observable
from .process import Process


class Solved(eqx.Module):
    """The solution at some inputs. Only `ts` may hold an infinity."""

    ts: Float[Array, " times"]
    mean: Float[Array, "times size"]
    # Its deviation while the inputs stay as they are.
    process: Process
    tangents: Float[Array, "times size n"]
    known: Bool[Array, " times"]
    # Its `delays` are by the inputs too.
    crossing: Crossing | None = None
    # Those of the differences that gave `tangents`, if derivatives would not do.
    widths: Float[Array, " n"] | None = None
    # Whether the shared part of `process`, if it has one, is the estimated error.
    shares_error: bool = eqx.field(default=False, static=True)

    @property
    def corrected(self) -> Self:
        """With that error added. It then does not jump where the solver's steps do."""
        process, ts = self.process, self.ts
        if not self.shares_error:
            return self
        if crossing := self.crossing:
            ts = ts + jnp.where(crossing.rows, crossing.error, 0).astype(ts.dtype)
        mean = self.mean + jnp.sum(process.shared, axis=-1)
        process = dataclasses.replace(process, shared=process.shared[..., :0])
        return dataclasses.replace(self, ts=ts, mean=mean, process=process)


class AbstractProblem(eqx.Module):
    @abc.abstractmethod
    def solve(self, x: Float[Array, " n"], forward_mode: bool) -> Solved:
        """Without `forward_mode`, it is differentiated as the user's solve was."""


class LinearProblem(AbstractProblem):
    at_zero: Solved

    def solve(self, x: Float[Array, " n"], forward_mode: bool) -> Solved:
        start = self.at_zero
        mean = start.mean + matmul(start.tangents, x[None, :, None])[..., 0]
        return dataclasses.replace(start, mean=mean)


class Model(eqx.Module):
    """The inputs of the `problem` are `mean + factor @ z`, with standard normal z."""

    problem: AbstractProblem
    mean: Float[Array, " n"]
    factor: Float[Array, "n k"]

    def point(self, z: Float[Array, " k"]) -> Float[Array, " n"]:
        return self.mean + matvec(self.factor, z)


class Regression(eqx.Module):
    """A linear problem. Its first sources are the inputs' standard normals."""

    mean: Float[Array, "times size"]
    process: Process
    crossing: Crossing | None
    data: Data
    # Whether some data have no prediction.
    lost: Flag

    @classmethod
    def of(
        cls,
        solved: Solved,
        factor: Float[Array, "n k"],
        z: Float[Array, " k"] | None,
        measured: Measured,
        observable: Observable | None,
    ) -> Self:
        """For the deviation from `solved`, which is at `z` or else at zero."""
        process = solved.process.with_sources(matmul(solved.tangents, factor[None]))
        predicted = (solved.mean, solved.known[:, None], None)
        crossing = solved.crossing and solved.crossing.with_factor(factor)
        if observable is not None:
            delays = crossing and crossing.by_sources(process.shared.shape[-1])
            point = (solved.ts, solved.mean, solved.known)
            predicted = observable.linearise(*point, z, delays)
        return cls(solved.mean, process, crossing, *measured.compare(*predicted))

    def from_zero(self, z: Float[Array, " k"]) -> Self:
        """For the deviation from where the linearisation puts the prior's mean."""
        data, columns = self.data, self.process.shared
        z = jnp.pad(z, (0, columns.shape[-1] - len(z)))
        seen = columns if data.linear is None else data.linear(columns)
        shift, change = (matmul(x, z[None, :, None])[..., 0] for x in (columns, seen))
        residual = jnp.where(data.present, data.residual + change, 0)
        data = dataclasses.replace(data, residual=residual)
        return dataclasses.replace(self, mean=self.mean - shift, data=data)

    def quadratic(self, z: Float[Array, " k"]) -> Quadratic:
        found = Quadratic.of(self.process.whiten(self.data)[0], z)
        rest = jnp.where(self.lost, jnp.inf, found.rest)
        return dataclasses.replace(found, rest=rest)


class _Fit(eqx.Module):
    """All that the mode depends on. It closes over no array."""

    model: Model
    # `problem.solve`, with and without `forward_mode`.
    forward: Callable[[AbstractProblem, Array], Solved]
    own: Callable[[AbstractProblem, Array], Solved]
    measured: Measured
    observable: Observable | None

    def regression(self, z: Float[Array, " k"], solved: Solved) -> Regression:
        inputs = (self.model.factor, z, self.measured, self.observable)
        return Regression.of(solved.corrected, *inputs)

    def at(self, z: Float[Array, " k"]) -> Point[tuple[Solved, Regression]]:
        solved = self.forward(self.model.problem, self.model.point(z))
        regression = self.regression(z, solved)
        data, error = regression.data, solved.process.std()
        if data.linear is not None:
            error = norm(data.linear.by_state * error[:, None])
        shares = error * safe_reciprocal(hypot(error, data.noise_std))
        jitter = jnp.minimum(norm(jnp.where(data.present, shares, 0).ravel()), 1)
        return Point(z, regression.quadratic(z), jitter, (solved, regression))

    def beside(self, z: Float[Array, " k"], other: Point) -> tuple[Point, Scalar]:
        point, old = self.at(z), other.solved[1]
        residual = point.solved[1].data.residual
        mixed = eqx.tree_at(lambda x: x.data.residual, old, residual)
        return point, mixed.quadratic(z).value


def at_mode(
    model: Model,
    measured: Measured,
    observable: Observable | None,
    max_iterations: Int[ArrayLike, ""],
) -> tuple[Float[Array, " k"], Solved, Flag]:
    """The standard normals there, the solution, and whether the mode was found."""
    forward = closed(_solve_forward, model.problem, model.mean)
    # Tracing the other takes time, and is needed now only if the field holds tracers.
    holds_tracers = any(map(is_traced, jax.tree.leaves(forward)))
    own = closed(_solve, model.problem, model.mean) if holds_tracers else _solve
    fit = _Fit(model, forward, own, measured, observable)

    fixed = stop_gradient(fit)
    like = jax.eval_shape(fixed.at, model.factor[0])
    best, found = find_mode(fixed.beside, like, max_iterations)
    floats, others = eqx.partition(best.solved[0], eqx.is_inexact_array)
    z, floats = with_tangent_of(_moved_mode, (fit, others), (best.z, floats))
    return z, eqx.combine(floats, others), found


def _solve(problem: AbstractProblem, x: Float[Array, " n"]) -> Solved:
    return problem.solve(x, forward_mode=False)


def _solve_forward(problem: AbstractProblem, x: Float[Array, " n"]) -> Solved:
    return problem.solve(x, forward_mode=True)


def _moved_mode(
    moved: tuple[_Fit, Solved], fixed: tuple[_Fit, Solved], mode: tuple[Array, Solved]
) -> tuple[Array, Solved]:
    """One step of Newton's method from the mode, which has the mode's derivative."""
    (new, _), (fit, others), (z, floats) = moved, fixed, mode
    x = fit.model.point(z)
    slopes, base = _slopes(fit, x, eqx.combine(floats, others)), floats
    # The user's adjoint is traced only if something but the inputs moves in the ODE.
    parts = (jax.tree.leaves((f.model.problem, f.own)) for f in (new, fit))
    if any(a is not b for a, b in zip(*parts, strict=True)):
        base = eqx.filter(new.own(new.model.problem, x), eqx.is_inexact_array)

    def near(fit: _Fit, base: Solved, z: Array) -> Solved:
        def one(value: Array, slope: Array) -> Array:
            change = (fit.model.point(z) - x).astype(slope.dtype)
            return value + jnp.tensordot(slope, change, 1, precision="highest")

        return jax.tree.map(one, base, slopes)

    def step(fit: _Fit, base: Solved, z: Array) -> Array:
        solved = eqx.combine(near(fit, base, z), others)
        return fit.regression(z, solved).quadratic(z).step

    matrix = jax.jacfwd(lambda z: step(fit, floats, z))(z)
    inverse = finite_part(jnp.linalg.inv(matrix))
    z = z - matvec(inverse, step(new, base, z))
    return z, near(new, base, z)


def _slopes(fit: _Fit, x: Float[Array, " n"], solved: Solved) -> Solved:
    """The derivatives of each array of floats by `x`, on a last axis."""
    floats = eqx.filter(solved, eqx.is_inexact_array)

    def solve(x: Array) -> Solved:
        return eqx.filter(fit.forward(fit.model.problem, x), eqx.is_inexact_array)

    if floats.widths is None:
        return jax.tree.map(finite_part, jax.jacfwd(solve)(x))
    moves = jnp.diag(floats.widths)
    around = jax.vmap(solve)(x[None] + jnp.concatenate([moves, -moves])).tangents
    ahead, behind = jnp.split(jnp.moveaxis(around, 0, -1), 2, axis=-1)
    second = (ahead - behind) / (2 * floats.widths[None, None, None])
    zeros = jax.tree.map(lambda a: jnp.zeros((*a.shape, len(x)), a.dtype), floats)
    slopes = dataclasses.replace(zeros, mean=floats.tangents, tangents=second)
    if solved.crossing is None:
        return slopes
    delays = solved.crossing.by_sources(len(x))
    return dataclasses.replace(slopes, ts=delays.astype(floats.ts.dtype))
