"""The equations of a chunk. Each sub-step's involve its own stages, and the last end.

With one stage they are y[j] − y[j − 1] − dt[j] * slope[j] = 0. A mass matrix multiplies
the difference.
"""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._adapter.field import Field
from .._bidiagonal import BlockBidiagonalOperator
from .._collocation.error import local_error, probes
from .._collocation.matrix import Dense
from .._collocation.newton import persistent_newton
from .._collocation.probe import underrating
from .._collocation.stages import (
    Increments,
    Stages,
    slopes_matrix,
    stage_matrix,
    stage_slopes,
)
from .._collocation.tables import radau, radau_differentiation
from .._grid import SubSteps
from .._implicit.jacobian import AbstractJacobian, value_and_jacobian
from .._implicit.newton import Root, Tolerance
from .._linalg import matmul, matvec, solve
from .._tracing import closed, differentiate_if_finite, map_over_time
from .._types import Flag, Scalar

# The share of a sub-step's increment by which a chord step may miss it.
_MAX_MISS = 0.25
_NEARBY = 0.125


@dataclasses.dataclass(frozen=True)
class AbstractScheme(abc.ABC):
    """One chunk of an ODE. A row of the unknowns `ys` holds a sub-step's stages."""

    field: Field
    jacobian: AbstractJacobian
    steps: SubSteps
    y0: Float[Array, " d"]
    stages: int

    @abc.abstractmethod
    def slopes(self, ys: Float[Array, "k width"]) -> Float[Array, "k width"]:
        """The field, where each sub-step evaluates it."""

    @abc.abstractmethod
    def linearise(
        self, ys: Float[Array, "k width"], guarded: bool
    ) -> tuple[Float[Array, "k width"], BlockBidiagonalOperator]:
        """The residual and its Jacobian. `guarded` zeroes infinite derivatives."""

    @abc.abstractmethod
    def solve_alone(
        self,
        index: Int[Array, ""] | int,
        start: Float[Array, " width"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag] | None,
    ) -> Root:
        """One sub-step, as a step-by-step solver takes it, up to any known root."""

    @abc.abstractmethod
    def may_be_other_roots(
        self,
        ys: Float[Array, "k width"],
        inverses: Float[Array, "k width width"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        """Which of these roots `solve_alone` might not find from the one before.

        `inverses` are those of the diagonal blocks, at or near `ys`.
        """

    @abc.abstractmethod
    def local_error(self, ys: Float[Array, "k width"]) -> Float[Array, " d"]:
        """The largest local error of a sub-step."""

    @property
    def unit_coupling(self) -> bool:
        """Whether the Jacobian's blocks below the diagonal are minus the identity."""
        return False

    @property
    def lengths(self) -> Float[Array, "k 1"]:
        return self.steps.lengths.astype(self.y0.dtype)[:, None]

    def at_rest(self, row: Float[Array, "*k _width"]) -> Float[Array, "*k width"]:
        """The stages of a sub-step that stays at the end of `row`."""
        end = row[..., -len(self.y0) :]
        return jnp.concatenate([end] * self.stages, axis=-1)

    def starts(self, ys: Float[Array, "k width"]) -> Float[Array, "k width"]:
        return jnp.concatenate([self.at_rest(self.y0)[None], self.at_rest(ys[:-1])])

    def points(self, ys: Float[Array, "k width"]) -> Float[Array, "k*stages+1 d"]:
        return jnp.concatenate([self.y0[None], ys.reshape(-1, len(self.y0))])

    def until(
        self, count: Int[Array, ""], ys: Float[Array, "k width"]
    ) -> tuple[Self, Float[Array, "k width"]]:
        """With padding after `count` sub-steps, so no derivative meets their NaNs."""
        last = self.at_rest(
            jnp.where(count == 0, self.y0, ys[count - 1, -len(self.y0) :])
        )
        solved = jnp.arange(len(ys), dtype=count.dtype) < count
        scheme = dataclasses.replace(self, steps=self.steps.first(count))
        return scheme, jnp.where(solved[:, None], ys, last[None])

    def residual(
        self, ys: Float[Array, "k width"], slopes: Float[Array, "k width"] | None = None
    ) -> Float[Array, "k width"]:
        slopes = self.slopes(ys) if slopes is None else slopes
        return self.weigh(ys - self.starts(ys)) - self.lengths * slopes

    def weigh(self, increments: Float[Array, "k width"]) -> Float[Array, "k width"]:
        masses = None if self.field.mass is None else self._masses(self.lengths)
        by_stage = increments.reshape(len(increments), self.stages, -1)
        return stage_slopes(by_stage, masses).reshape(increments.shape)

    def rounding(self, size: Float[Array, "k width"]) -> Float[Array, "k width"]:
        """About that of `weigh`, if the stages have this `size`."""
        masses = None if self.field.mass is None else abs(self._masses(self.lengths))
        by_stage = size.reshape(len(size), self.stages, -1)
        weighed = by_stage if masses is None else matmul(by_stage, masses.mT)
        table = float(np.abs(radau_differentiation(self.stages)).sum(axis=1).max())
        return 4 * table * jnp.finfo(size.dtype).eps * weighed.reshape(size.shape)

    def slope(self, t: Scalar, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.field(t, y[None])

    def tangent_at_start(
        self, y: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return value_and_jacobian(self.jacobian, self.field, self.steps.times[0], y)

    def _tangent(
        self, t: Scalar, y: Float[Array, " d"], length: Scalar, guarded: bool
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The slope, and its Jacobian times `length`."""
        slope, matrix = value_and_jacobian(self.jacobian, self.field, t, y)
        # A start from rest can have no derivative. One step without it moves on.
        usable = jnp.isfinite(matrix) | ((length != 0) & (not guarded))
        return slope, length * jnp.where(usable, matrix, 0)

    def _tangents(
        self,
        ts: Float[Array, " n"],
        ys: Float[Array, "n d"],
        lengths: Float[Array, " n"],
        guarded: bool,
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d d"]]:
        tangent = ft.partial(self._tangent, guarded=guarded)
        return map_over_time(tangent, ts, ys, lengths)

    def _masses(self, lengths: Float[Array, "k 1"]) -> Float[Array, "k d d"]:
        """Each sub-step's mass matrix. In padding, a singular one would fix nothing."""
        identity = jnp.eye(len(self.y0), dtype=self.y0.dtype)
        if self.field.mass is None:
            return jnp.broadcast_to(identity, (len(lengths), *identity.shape))
        return jnp.where(lengths[..., None] == 0, identity[None], self.field.mass[None])


def _largest_bend(increments: Float[Array, "k+1 d"]) -> Float[Array, " d"]:
    return jnp.max(jnp.abs(jnp.diff(increments, axis=0)), axis=0) / 2


class Collocation(AbstractScheme):
    """Radau IIA. With one stage it is backward Euler."""

    @property
    def unit_coupling(self) -> bool:
        return self.field.mass is None and self.stages == 1

    def times_at(self, places: np.ndarray) -> Float[Array, "k places"]:
        """From the ends, so that rounding cannot cross a jump just beyond one."""
        ends, lengths = self.steps.times[1:, None], self.steps.lengths[:, None]
        return ends - lengths * jnp.asarray(1 - places, ends.dtype)[None]

    def stages_of(self, index: Int[Array, ""] | int, y: Float[Array, " d"]) -> Stages:
        """The equations of one sub-step, from `y`."""
        length, times = self.lengths[index], self._times[index]
        mass = None if self.field.mass is None else self._masses(length[None])[0]
        return Stages(closed(self.slope, times[0], y), mass, times, length[0], y)

    def probe_times(self, index: Int[Array, ""] | int) -> Float[Array, " 2"]:
        middle = self.times_at(probes(self.stages)[1:])[index]
        return jnp.append(self.steps.times[index], middle)

    def slopes(self, ys: Float[Array, "k width"]) -> Float[Array, "k width"]:
        points = ys.reshape(-1, len(self.y0))
        return map_over_time(self.slope, self._times.ravel(), points).reshape(ys.shape)

    def linearise(
        self, ys: Float[Array, "k width"], guarded: bool
    ) -> tuple[Float[Array, "k width"], BlockBidiagonalOperator]:
        slopes, blocks = self._blocks(self._times, self.lengths, ys, guarded)
        # Every increment is taken over the last stage of the sub-step before.
        table = np.zeros((self.stages, self.stages))
        table[:, -1] = -radau_differentiation(self.stages).sum(axis=1)
        couplings = slopes_matrix(self._masses(self.lengths)[1:], table)
        return self.residual(ys, slopes), BlockBidiagonalOperator(blocks, couplings)

    def solve_alone(
        self,
        index: Int[Array, ""] | int,
        start: Float[Array, " width"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag] | None,
    ) -> Root:
        stages = self.stages_of(index, start[: len(self.y0)])

        def row(increments: Increments) -> Float[Array, " width"]:
            return start + increments.ravel()

        def correction(increments: Increments, residual: Increments) -> Increments:
            inputs = (
                stages.times[None],
                self.lengths[index][None],
                row(increments)[None],
            )
            _, (block,) = self._blocks(*inputs, guarded=True)
            step = solve(block, residual.ravel()).reshape(residual.shape)
            # At rest, the matrix may be singular.
            return jnp.where(jnp.all(residual == 0), 0, step)

        known = None if is_known is None else lambda x: is_known(row(x))
        root = persistent_newton(stages, correction, tolerance, known)
        return dataclasses.replace(root, value=row(root.value))

    def may_be_other_roots(
        self,
        ys: Float[Array, "k width"],
        inverses: Float[Array, "k width width"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        # If one chord step from the start nearly hits the root, the equation is
        # nearly linear in between. A second, from nearby, rules out a lucky hit.
        starts = self.starts(ys)
        increments = ys - starts

        def miss(share: Scalar) -> Float[Array, "k width"]:
            moved = share * increments
            residual = self.weigh(moved) - self.lengths * self.slopes(starts + moved)
            return moved - matvec(inverses, residual) - increments

        shares = jnp.array([0, _NEARBY], ys.dtype)
        first, second = map_over_time(miss, shares)
        # For a quadratic field, these two tests agree.
        worst = jnp.maximum(jnp.abs(first), jnp.abs(second - first) / (2 * _NEARBY))
        allowed = _MAX_MISS * jnp.abs(increments) + tolerance.allowance(ys, starts)
        return ~jnp.all((worst <= allowed) & jnp.isfinite(second - first), axis=1)

    def local_error(self, ys: Float[Array, "k width"]) -> Float[Array, " d"]:
        if self.stages == 1:
            return self._error_of_euler(ys)
        linearisation = Dense.of(self.jacobian, self.field, self._times[0, 0], self.y0)

        def error(index: Array, y: Array, increments: Array) -> Float[Array, " d"]:
            stages, times = self.stages_of(index, y), self.probe_times(index)
            matrix = linearisation(stages, times[0], y)
            increments = increments.reshape(-1, len(y))
            error = local_error(stages, increments, matrix, times)
            return error * underrating(stages, matrix, increments)

        indices, starts = jnp.arange(len(ys), dtype=jnp.int32), self.starts(ys)
        errors = map_over_time(error, indices, starts[:, : len(self.y0)], ys - starts)
        return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, errors), axis=0)

    def _error_of_euler(self, ys: Float[Array, "k d"]) -> Float[Array, " d"]:
        t, length = self.steps.times[0], self.lengths[0, 0]
        if self.field.mass is None:
            before = length * self.slope(t, self.y0)
        else:
            mass, jacobian = self.field.split_mass(), self.tangent_at_start(self.y0)[1]
            before = length * mass.slope(self.field, t, self.y0[None], jacobian, length)
        before = jnp.where(jnp.isfinite(before), before, 0)
        return _largest_bend(jnp.concatenate([before[None], ys - self.starts(ys)]))

    @property
    def _times(self) -> Float[Array, "k stages"]:
        return self.times_at(radau(self.stages)[0])

    def _blocks(
        self,
        times: Float[Array, "k stages"],
        lengths: Float[Array, "k 1"],
        ys: Float[Array, "k width"],
        guarded: bool,
    ) -> tuple[Float[Array, "k width"], Float[Array, "k width width"]]:
        """The field at the stages of these sub-steps, and the diagonal blocks."""
        size, each = len(self.y0), jnp.broadcast_to(lengths, times.shape)
        slopes, matrices = self._tangents(
            times.ravel(), ys.reshape(-1, size), each.ravel(), guarded
        )
        matrices = matrices.reshape(*times.shape, size, size)
        return slopes.reshape(ys.shape), stage_matrix(matrices, self._masses(lengths))


class ForwardEuler(AbstractScheme):
    def slopes(self, ys: Float[Array, "k width"]) -> Float[Array, "k width"]:
        # Padding starts where a failed step did, so the field may be NaN there.
        real, times = self.lengths != 0, self.steps.times
        times = jnp.where(real[:, 0], times[:-1], times[0])
        starts = jnp.where(real, self.starts(ys), self.y0[None])
        slopes = ft.partial(map_over_time, self.slope, times, starts)
        return jnp.where(real, differentiate_if_finite(slopes), 0)

    def linearise(
        self, ys: Float[Array, "k width"], guarded: bool
    ) -> tuple[Float[Array, "k width"], BlockBidiagonalOperator]:
        times, identities = self.steps.times[:-1], self._masses(self.lengths)
        slopes, matrices = self._tangents(
            times, self.starts(ys), self.lengths[:, 0], guarded
        )
        operator = BlockBidiagonalOperator(identities, -(identities + matrices)[1:])
        return self.residual(ys, slopes), operator

    def solve_alone(
        self,
        index: Int[Array, ""] | int,
        start: Float[Array, " width"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag] | None,
    ) -> Root:
        y = start + self.lengths[index] * self.slope(self.steps.times[index], start)
        return Root(y, jnp.all(jnp.isfinite(y)), jnp.zeros((), jnp.int32))

    def may_be_other_roots(
        self,
        ys: Float[Array, "k width"],
        inverses: Float[Array, "k width width"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        return jnp.zeros(len(ys), bool)

    def local_error(self, ys: Float[Array, "k width"]) -> Float[Array, " d"]:
        after = self.lengths[-1] * self.slope(self.steps.times[-1], ys[-1])
        return _largest_bend(jnp.concatenate([ys - self.starts(ys), after[None]]))

    def substitute(self) -> Float[Array, "k width"]:
        """The solution, by forward substitution."""

        def step(y: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, length = inputs
            y = y + length * self.slope(t, y)
            return y, y

        return jax.lax.scan(step, self.y0, (self.steps.times[:-1], self.lengths))[1]
