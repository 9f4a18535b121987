"""A bound on adaptive steps, for components that are at rest.

A controller sees the error of the solution alone. Where that is at rest, it lengthens
the step tenfold each time, and the derivative of such steps is wrong. So a step also
reports the error that it would make in a disturbance of those components.
"""

import dataclasses
import functools as ft
import math
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._implicit.linear import LinearMap
from .._linalg import finite_part, matvec, safe_reciprocal
from .._tracing import (
    if_all,
    linear_part,
    pack,
    replace_where,
    stop_gradient,
    traces,
    without_gradient,
)
from .._types import BoolLike, Flag, RealLike, Scalar
from .caller import Call, Tolerances
from .field import Field
from .modes import coupling, modes
from .slope import whole_field

# A step resolves a motion if its error is at most this share of that. A gradient is
# then within 1% after it has grown a thousandfold.
_RESOLVED = 1e-3
# How many tolerances the whole state may have moved and be at rest, and one component
# while others move.
_WHOLE, _ALONE = 10, 0.01
# A mode has decayed, or grown, a thousandfold after this many of its time scales.
_LIFETIME = 7
# The share of the longest stable step to take.
_STABLE = 0.95


class Reach(NamedTuple):
    """What a method can do on y' = λy, in terms of the step times |λ|."""

    order: int
    # Its local error is about this, times that product to the power of `order` + 1.
    error_constant: float
    stable: float
    # Whether it is exact for some linear part, so that only its errors show a motion.
    is_exponential: bool = False
    # The same as `stable`, for the part of the Jacobian that is off its diagonal.
    coupled: float = math.inf

    @classmethod
    def of_one_step(cls, order: int, stable: float = math.inf) -> Self:
        return cls(order, 1 / math.factorial(order + 1), stable)

    @classmethod
    def of_multistep(cls, order: int, stable: float) -> Self:
        return cls(order, 1 / 2, stable)

    @property
    def accurate(self) -> float:
        return (_RESOLVED / self.error_constant) ** (1 / self.order)


class _Status(NamedTuple):
    """All are floats, so that they share an array."""

    # Whether any component may still be at rest, and whether the whole state is.
    is_active: RealLike = 1
    is_whole: RealLike = 0
    age: RealLike = 0
    num_steps: RealLike = 0
    # From the last look at the Jacobian: one over the longest step, and `num_steps` at
    # the next look.
    rate: RealLike = 0
    next_look: RealLike = 0
    # The last step over its bound.
    excess: RealLike = 0


class RestWatch(eqx.Module):
    """The part of a solver's state that bounds its steps. Fixed steps have none."""

    tolerances: Tolerances
    # The length of each component's path, in tolerances.
    moved: Float[Array, " size"]
    # A `_Status`. In a loop, each array costs kernels of its own.
    status: Float[Array, " 7"]

    @classmethod
    def at_init(cls, y0: PyTree) -> Self | None:
        call = Call.current()
        tolerances = Tolerances.of(call and call.stepsize_controller, y0)
        if tolerances is None:
            return None
        zeros = jnp.zeros_like(tolerances.atol)
        return cls(tolerances, zeros, jnp.array(_Status(), zeros.dtype))


def watched(
    watch: RestWatch | None,
    solver: diffrax.AbstractSolver,
    reach: Reach,
    inputs: tuple[PyTree, RealLike, RealLike, PyTree, Any],
    made_jump: BoolLike,
    y1: PyTree,
    error: PyTree,
    num_sub_steps: int = 1,
) -> tuple[RestWatch | None, PyTree]:
    """The watch and the error after a step. `inputs` are the first five of `step`."""
    if watch is None or error is None:
        return watch, error
    terms, t0, t1, y0, args = inputs
    field = whole_field(solver, terms, jnp.asarray(t0), y0, args)
    t0, t1 = (jnp.asarray(t, field.time_dtype) for t in (t0, t1))
    start, end, own = (
        field.flattening.ravel(y)[0] for y in stop_gradient((y0, y1, error))
    )
    size = jnp.maximum(jnp.abs(start), jnp.abs(end))
    scale = watch.tolerances.atol + watch.tolerances.rtol * size
    step = _Step(field, reach, num_sub_steps, t0, t1, start, end, own, scale)
    moved, status = without_gradient(
        lambda: if_all(
            jnp.equal(_Status(*watch.status).is_active, 0),
            lambda: (watch.moved, watch.status),
            lambda: step.observe(watch.moved, _Status(*watch.status), made_jump),
        )
    )
    # A controller then settles just below the bound.
    power: Any = solver.error_order(terms)
    least = scale * _Status(*status).excess ** power
    own = jnp.where(least > jnp.abs(own), least, own)
    return RestWatch(watch.tolerances, moved, status), field.flattening.unravel(
        own[None]
    )


@dataclasses.dataclass(frozen=True)
class _Step:
    field: Field
    reach: Reach
    num_sub_steps: int
    t0: Scalar
    t1: Scalar
    start: Float[Array, " size"]
    end: Float[Array, " size"]
    error: Float[Array, " size"]
    # The error that the controller allows.
    scale: Float[Array, " size"]

    def observe(
        self, moved: Float[Array, " size"], old: Any, made_jump: BoolLike
    ) -> tuple[Float[Array, " size"], Float[Array, " 7"]]:
        """`RestWatch.moved` and `RestWatch.status` after this step."""
        end, error = self.end, jnp.abs(self.error)
        if self.reach.is_exponential:
            change, resolved = error / _RESOLVED, jnp.zeros(len(end), bool)
        else:
            rounding = 4 * jnp.finfo(end.dtype).eps * jnp.abs(end)
            change = jnp.maximum(jnp.abs(end - self.start) - rounding, 0)
            # A solve that has just begun has not moved either, but resolves its motion.
            resolved = _RESOLVED * change > self.num_sub_steps * error
        moved = moved + change * safe_reciprocal(self.scale)
        # A step that failed counts as a long move.
        alone = moved <= _ALONE
        has_moved, resolves, has_alone, misses_alone = _any_of_each(
            ~(moved <= _WHOLE), resolved, alone, alone & ~resolved
        )
        is_whole = ~has_moved & (~resolves | (old.is_whole != 0))
        is_resting = is_whole | misses_alone | has_alone & (old.next_look > 0)

        # Beside moving components, looks grow rare, so that they cost little.
        is_due = is_whole | is_resting & (old.num_steps >= old.next_look)
        # A dose or a forcing of size zero disturbs the tangent anew.
        age = jnp.where(is_whole & made_jump, 0, old.age)
        look = ft.partial(self._least_rate, is_whole | alone, age)
        rate = replace_where(is_due, look, old.rate)
        length = (self.t1 - self.t0).astype(end.dtype)
        new = _Status(
            is_active=~has_moved | has_alone,
            is_whole=is_whole,
            age=age + length,
            num_steps=old.num_steps + 1,
            rate=rate,
            next_look=jnp.where(is_due, 1.5 * old.num_steps + 1, old.next_look),
            excess=jnp.where(is_resting, rate * length / self.num_sub_steps, 0),
        )
        return moved, pack(new, end.dtype)

    def _least_rate(self, resting: Bool[Array, " size"], age: Scalar) -> Scalar:
        """One over the longest step for the modes of the `resting` components."""
        reach, y = self.reach, self.end
        jacobian = ft.partial(_jacobian, self.field, self.t1)
        if not traces(lambda y: jax.vmap(jacobian(y))(y[None]), y):
            return jnp.zeros_like(age)  # Then the solve has no gradient either.
        apply, unit = jacobian(y), jnp.where(self.scale > 0, self.scale, 1)
        mask = resting.astype(y.dtype)

        def scaled(v: Array) -> Array:
            return mask * finite_part(apply(v * unit) / unit)

        found = modes(scaled, mask, age)
        # A disturbance that has decayed may err by more of its size.
        decay = jnp.exp(jnp.minimum(found.log_size, 0) / reach.order)
        is_whole, is_explicit = jnp.all(resting), reach.stable < math.inf
        # A spurious mode could stall an implicit method, which has no other bound.
        is_trusted = found.is_complete | is_whole & is_explicit
        rate = jnp.where(is_trusted, found.rate * decay, 0)
        # An unknown mode matters only within its lifetime.
        unknown = jnp.minimum(found.fastest, _LIFETIME / age)
        rate = jnp.maximum(rate, jnp.where(is_whole & ~found.is_complete, unknown, 0))
        stable = found.fastest / (_STABLE * reach.stable)
        if reach.coupled < math.inf:
            stable = jnp.maximum(stable, coupling(scaled, mask) / reach.coupled)
        return finite_part(jnp.maximum(rate / reach.accurate, stable))


def _any_of_each(*masks: Bool[Array, " size"]) -> list[Flag]:
    """By one reduction, since each takes long to compile."""
    bits = sum(mask.astype(jnp.int32) << i for i, mask in enumerate(masks))
    found = jax.lax.reduce_or(bits, (0,))
    return [found & (1 << i) != 0 for i in range(len(masks))]


def _jacobian(field: Field, t: Scalar, y: Float[Array, " size"]) -> LinearMap:
    """That of y'. With a mass matrix, the algebraic variables follow the others."""
    apply = linear_part(lambda y: field(t, y[None]), y)
    if field.mass is None:
        return apply
    matrix = finite_part(jax.vmap(apply, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)))
    to_slope, _ = field.split_mass().resolve(matrix)
    return lambda v: matvec(to_slope, matvec(matrix, v))
