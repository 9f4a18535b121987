"""The equations of a chunk: y[j] − y[j − 1] − dt[j] * slope[j] = 0 for each j.

A mass matrix multiplies the difference.
"""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._adapter.field import Field
from .._bidiagonal import BlockBidiagonalOperator
from .._grid import SubSteps
from .._implicit.jacobian import AbstractJacobian, value_and_jacobian
from .._implicit.mass import Mass
from .._implicit.newton import Root, Tolerance, newton
from .._linalg import matvec
from .._tracing import differentiate_if_finite, map_over_time
from .._types import Flag, Scalar

# The share of a sub-step's increment by which a chord step may miss it.
_MAX_MISS = 0.25
_NEARBY = 0.125


@dataclasses.dataclass(frozen=True)
class AbstractScheme(abc.ABC):
    """One chunk of an ODE. The unknowns `ys` are the states after `y0`."""

    field: Field
    jacobian: AbstractJacobian
    steps: SubSteps
    y0: Float[Array, " d"]
    takes_mass: ClassVar[bool] = False

    @abc.abstractmethod
    def slopes(self, ys: Float[Array, "k d"]) -> Float[Array, "k d"]:
        """The field, where each sub-step evaluates it."""

    @abc.abstractmethod
    def linearise(
        self, ys: Float[Array, "k d"], guarded: bool
    ) -> tuple[Float[Array, "k d"], BlockBidiagonalOperator]:
        """The residual and its Jacobian. `guarded` zeroes infinite derivatives."""

    @abc.abstractmethod
    def solve_alone(
        self,
        index: Int[Array, ""],
        start: Float[Array, " d"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag],
    ) -> Root:
        """One sub-step, as step-by-step Euler takes it, up to any known root."""

    @abc.abstractmethod
    def may_be_other_roots(
        self,
        ys: Float[Array, "k d"],
        inverses: Float[Array, "k d d"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        """Which of these roots `solve_alone` might not find from the one before.

        `inverses` are those of the diagonal blocks, at or near `ys`.
        """

    @abc.abstractmethod
    def local_error(
        self, ys: Float[Array, "k d"], mass: Mass | None
    ) -> Float[Array, " d"]:
        """The largest local error of a sub-step."""

    @property
    def unit_coupling(self) -> bool:
        """Whether the Jacobian's blocks below the diagonal are minus the identity."""
        return False

    @property
    def lengths(self) -> Float[Array, "k 1"]:
        return self.steps.lengths.astype(self.y0.dtype)[:, None]

    def starts(self, ys: Float[Array, "k d"]) -> Float[Array, "k d"]:
        return jnp.concatenate([self.y0[None], ys[:-1]])

    def residual(
        self, ys: Float[Array, "k d"], slopes: Float[Array, "k d"] | None = None
    ) -> Float[Array, "k d"]:
        slopes = self.slopes(ys) if slopes is None else slopes
        return self.weigh(ys - self.starts(ys)) - self.lengths * slopes

    def weigh(self, increments: Float[Array, "k d"]) -> Float[Array, "k d"]:
        if self.field.mass is None:
            return increments
        return matvec(self._masses(self.lengths), increments)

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
        self, ts: Float[Array, " k"], ys: Float[Array, "k d"], guarded: bool
    ) -> tuple[Float[Array, "k d"], Float[Array, "k d d"]]:
        return map_over_time(
            ft.partial(self._tangent, guarded=guarded), ts, ys, self.lengths[:, 0]
        )

    def _masses(self, lengths: Float[Array, "k 1"]) -> Float[Array, "k d d"]:
        """Each sub-step's mass matrix. In padding, a singular one would fix nothing."""
        identity = jnp.eye(len(self.y0), dtype=self.y0.dtype)
        if self.field.mass is None:
            return jnp.broadcast_to(identity, (len(lengths), *identity.shape))
        return jnp.where(lengths[..., None] == 0, identity[None], self.field.mass[None])


def _largest_bend(increments: Float[Array, "k+1 d"]) -> Float[Array, " d"]:
    return jnp.max(jnp.abs(jnp.diff(increments, axis=0)), axis=0) / 2


class BackwardEuler(AbstractScheme):
    takes_mass: ClassVar[bool] = True

    @property
    def unit_coupling(self) -> bool:
        return self.field.mass is None

    def slopes(self, ys: Float[Array, "k d"]) -> Float[Array, "k d"]:
        return map_over_time(self.slope, self.steps.times[1:], ys)

    def linearise(
        self, ys: Float[Array, "k d"], guarded: bool
    ) -> tuple[Float[Array, "k d"], BlockBidiagonalOperator]:
        slopes, matrices = self._tangents(self.steps.times[1:], ys, guarded)
        masses = self._masses(self.lengths)
        operator = BlockBidiagonalOperator(masses - matrices, -masses[1:])
        return self.residual(ys, slopes), operator

    def solve_alone(
        self,
        index: Int[Array, ""],
        start: Float[Array, " d"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag],
    ) -> Root:
        t, length = self.steps.times[index + 1], self.lengths[index, 0]

        def linearise(y: Array) -> tuple[Array, Array]:
            slope, matrix = self._tangent(t, y, length, guarded=True)
            (mass,) = self._masses(length[None, None])
            moved = y - start if self.field.mass is None else matvec(mass, y - start)
            return moved - length * slope, mass - matrix

        return newton(linearise, start, tolerance, is_known=is_known)

    def may_be_other_roots(
        self,
        ys: Float[Array, "k d"],
        inverses: Float[Array, "k d d"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        # If one chord step from the start nearly hits the root, the equation is
        # nearly linear in between. A second, from nearby, rules out a lucky hit.
        starts = self.starts(ys)
        increments = ys - starts

        def miss(share: Scalar) -> Float[Array, "k d"]:
            moved = share * increments
            residual = self.weigh(moved) - self.lengths * self.slopes(starts + moved)
            return moved - matvec(inverses, residual) - increments

        shares = jnp.array([0, _NEARBY], ys.dtype)
        first, second = map_over_time(miss, shares)
        # For a quadratic field, these two tests agree.
        worst = jnp.maximum(jnp.abs(first), jnp.abs(second - first) / (2 * _NEARBY))
        allowed = _MAX_MISS * jnp.abs(increments) + tolerance.allowance(ys, starts)
        return ~jnp.all((worst <= allowed) & jnp.isfinite(second - first), axis=1)

    def local_error(
        self, ys: Float[Array, "k d"], mass: Mass | None
    ) -> Float[Array, " d"]:
        t, length = self.steps.times[0], self.lengths[0, 0]
        if mass is None:
            before = length * self.slope(t, self.y0)
        else:
            _, jacobian = self.tangent_at_start(self.y0)
            before = length * mass.slope(self.field, t, self.y0[None], jacobian, length)
        before = jnp.where(jnp.isfinite(before), before, 0)
        return _largest_bend(jnp.concatenate([before[None], ys - self.starts(ys)]))


class ForwardEuler(AbstractScheme):
    def slopes(self, ys: Float[Array, "k d"]) -> Float[Array, "k d"]:
        # Padding starts where a failed step did, so the field may be NaN there.
        real, times = self.lengths != 0, self.steps.times
        times = jnp.where(real[:, 0], times[:-1], times[0])
        starts = jnp.where(real, self.starts(ys), self.y0[None])
        slopes = ft.partial(map_over_time, self.slope, times, starts)
        return jnp.where(real, differentiate_if_finite(slopes), 0)

    def linearise(
        self, ys: Float[Array, "k d"], guarded: bool
    ) -> tuple[Float[Array, "k d"], BlockBidiagonalOperator]:
        times, identities = self.steps.times[:-1], self._masses(self.lengths)
        slopes, matrices = self._tangents(times, self.starts(ys), guarded)
        operator = BlockBidiagonalOperator(identities, -(identities + matrices)[1:])
        return self.residual(ys, slopes), operator

    def solve_alone(
        self,
        index: Int[Array, ""],
        start: Float[Array, " d"],
        tolerance: Tolerance,
        is_known: Callable[[Array], Flag],
    ) -> Root:
        y = start + self.lengths[index] * self.slope(self.steps.times[index], start)
        return Root(y, jnp.all(jnp.isfinite(y)), jnp.zeros((), jnp.int32))

    def may_be_other_roots(
        self,
        ys: Float[Array, "k d"],
        inverses: Float[Array, "k d d"],
        tolerance: Tolerance,
    ) -> Bool[Array, " k"]:
        return jnp.zeros(len(ys), bool)

    def local_error(
        self, ys: Float[Array, "k d"], mass: Mass | None
    ) -> Float[Array, " d"]:
        after = self.lengths[-1] * self.slope(self.steps.times[-1], ys[-1])
        return _largest_bend(jnp.concatenate([ys - self.starts(ys), after[None]]))

    def substitute(self) -> Float[Array, "k d"]:
        """The solution, by forward substitution."""

        def step(y: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, length = inputs
            y = y + length * self.slope(t, y)
            return y, y

        return jax.lax.scan(step, self.y0, (self.steps.times[:-1], self.lengths))[1]
