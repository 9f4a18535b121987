"""A bound on the adaptive steps of a solve that is differentiated.

A controller sees the error of the solution alone. Where that is at rest, it lengthens
the step tenfold each time, and the derivative of such steps is wrong. So a step also
reports the error that it would make in a disturbance of those components, and in a
forcing whose amplitude is zero.

That can take far more steps than the solution needs. So a bound that would
exceed `max_steps` is given up after half of them, and the derivative is then NaN.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._implicit.linear import LinearMap
from .._linalg import finite_part, matvec, safe_reciprocal
from .._tracing import (
    closed,
    if_all,
    linear_part,
    pack,
    replace_where,
    select,
    stop_gradient,
    traces,
    without_gradient,
)
from .._types import BoolLike, FirstOrderField, Flag, RealLike, Scalar
from .caller import Call, Limits, Mode, parts_of, with_limits
from .differentiated import differentiated, parameters
from .field import Field
from .forcing import depends_on_time, phase_over, probe, zero_amplitudes
from .modes import MAX_EXACT, coupling, disturbance, modes
from .slope import whole_field

T = TypeVar("T")

# A step resolves a motion if its error is at most this share of that.
_RESOLVED = 1e-3
# The bound aims at this error for each time scale of a mode: 2% after four periods.
_ACCURACY = 4e-4
# The whole state is at rest within this many times `atol`, plus this share of itself.
_WHOLE_ATOLS, _WHOLE_SHARE = 30, 0.1
# Beside moving components, one is at rest within this share of its tolerance.
_ALONE = 0.01
# The step times a rate, times the square of that rate's relative change over the step.
_VARIATION = 0.003
# A mode that bounds the step within this factor is looked at in every step.
_NEAR = 20
# A mode has decayed, or grown, a thousandfold after this many of its time scales.
_LIFETIME = 7
# The share of the longest stable step to take.
_STABLE = 0.95
# While the whole state is at rest, the span gets at least this many steps. It gets more
# if the slower modes are not known.
_MIN_LOOKS, _MIN_BLIND_LOOKS = 16, 256
# The largest phase of a forcing that one step's samples can measure.
_MAX_PHASE = 6
# A controller settles at no less than this share of the bound.
_SETTLES = 0.8
# These differentiate the ODE, and not the steps.
_OF_THE_ODE = diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint


class Reach(NamedTuple):
    """What a method can do on y' = λy, in terms of the step times |λ|."""

    order: int
    # Its local error is about this, times that product to the power of `order` + 1.
    error_constant: float
    stable: float
    # It keeps that error while each step is at most this many times the last.
    step_ratio: float = math.inf
    # Whether it is exact for some linear part, so that only its errors show a motion.
    is_exponential: bool = False
    # The same as `stable`, for the part of the Jacobian that is off its diagonal.
    coupled: float = math.inf

    @classmethod
    def of_one_step(cls, order: int, stable: float = math.inf) -> Self:
        return cls(order, 1 / math.factorial(order + 1), stable)

    @classmethod
    def of_multistep(cls, order: int, stable: float) -> Self:
        return cls(order, 1 / 2, stable, step_ratio=1.1)

    @property
    def accurate(self) -> float:
        return (_ACCURACY / self.error_constant) ** (1 / self.order)


class _Look(NamedTuple):
    """What the last look at the Jacobian found."""

    # One over the longest step, and over that for the modes that have not decayed.
    bound: Any = 0
    live: Any = 0
    # `Modes.rate`, and the largest real part.
    rate: Any = 0
    growth: Any = 0
    # The logarithm of what is left of a disturbance, and its age then.
    log_size: Any = 0
    age: Any = 0
    # `num_steps` at the next look, or zero before the first.
    next: Any = 0


class _Status(NamedTuple):
    # Whether any component may still be at rest, and whether the whole state is.
    is_active: Any = 1
    is_whole: Any = 0
    # The time since the tangent was last disturbed.
    age: Any = 0
    # The steps so far, and those of them that the modes have bounded.
    num_steps: Any = 0
    num_bounded: Any = 0
    has_given_up: Any = 0
    # The last step over its bound.
    excess: Any = 0
    look: _Look = _Look()


class RestWatch(eqx.Module):
    """The part of a solver's state that bounds its steps, if they are adaptive."""

    mode: Mode
    limits: Limits
    # How far each component is from its start, or `inf` once that was far.
    moved: Float[Array, " size"]
    # A `_Status`, as floats. In a loop, each array costs kernels of its own.
    status: Float[Array, " entries"]

    @classmethod
    def at_init(
        cls,
        solver: diffrax.AbstractSolver,
        terms: PyTree,
        t0: RealLike,
        y0: PyTree,
        args: Any,
    ) -> Self:
        call = Call.current()
        limits = call and call.limits(y0)
        if call is None or limits is None or isinstance(call.adjoint, _OF_THE_ODE):
            limits = Limits.unused(y0)
        else:
            t0 = jnp.asarray(t0)
            field = whole_field(solver, terms, t0, y0, args)
            flat = _closed(field, t0, field.flattening.ravel(y0)[0])
            others = (
                y0,
                field.mass,
                call.t0,
                call.t1,
                call.solver,
                call.stepsize_controller,
            )
            bits = differentiated(parameters(flat), others)
            limits = dataclasses.replace(limits, differentiated=bits)
        zeros = jnp.zeros_like(limits.tolerances.atol)
        status = jnp.array(jax.tree.leaves(_Status()), zeros.dtype)
        return cls(Mode.at_init(), limits, zeros, status)


def also_differentiated(state: T, inputs: Callable[[], PyTree]) -> T:
    """For a wrapper's `init`, whose own `inputs` reach the solution in later steps."""
    for watch in parts_of(state, RestWatch):
        if watch.mode.is_adaptive:
            bits = watch.limits.differentiated | differentiated([], inputs())
            limits = dataclasses.replace(watch.limits, differentiated=bits)
            state = with_limits(limits, state)
    return state


def watched(
    watch: RestWatch | None,
    solver: diffrax.AbstractSolver,
    reach: Reach,
    inputs: tuple[PyTree, RealLike, RealLike, PyTree, Any],
    made_jump: BoolLike,
    y1: PyTree,
    error: PyTree,
    num_sub_steps: int = 1,
) -> tuple[RestWatch | None, PyTree, PyTree]:
    """The watch, `y1` and `error` after a step, whose first five `inputs` these are."""
    if watch is None or not watch.mode.is_adaptive or error is None:
        return watch, y1, error
    terms, t0, t1, y0, args = inputs
    field = whole_field(solver, terms, jnp.asarray(t0), y0, args)
    t0, t1 = (jnp.asarray(t, field.time_dtype) for t in (t0, t1))
    flattening, limits = field.flattening, watch.limits
    start, end, own = (flattening.ravel(y)[0] for y in stop_gradient((y0, y1, error)))
    step = _Step(field, reach, limits, num_sub_steps, t0, t1, start, end, own)
    old = _unpacked(watch.status)
    moved, status = without_gradient(
        lambda: if_all(
            (limits.differentiated == 0) | (old.is_active == 0),
            lambda: (watch.moved, watch.status),
            lambda: step.observe(watch.moved, old, made_jump),
        )
    )
    new = _unpacked(status)
    # A controller then settles just below the bound.
    power: Any = solver.error_order(terms)
    least = step.scale * new.excess**power
    error = flattening.unravel(jnp.where(least > jnp.abs(own), least, own)[None])
    y1 = _with_nan_derivative(y1, new.has_given_up != 0)
    return RestWatch(watch.mode, limits, moved, status), y1, error


def _closed(field: Field, t: Scalar, y: Float[Array, " size"]) -> FirstOrderField:
    return closed(lambda t, y: field(t, y[None]), t, y)


def _unpacked(status: Float[Array, " entries"]) -> _Status:
    return jax.tree.structure(_Status()).unflatten(status)


@jax.custom_jvp
def _with_nan_derivative(y: PyTree, where: Flag) -> PyTree:
    return y


@_with_nan_derivative.defjvp
def _with_nan_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    factor = jnp.where(primals[1], jnp.nan, 1)
    return primals[0], jax.tree.map(lambda x: factor.astype(x.dtype) * x, tangents[0])


@dataclasses.dataclass(frozen=True)
class _Step:
    field: Field
    reach: Reach
    limits: Limits
    num_sub_steps: int
    t0: Scalar
    t1: Scalar
    start: Float[Array, " size"]
    end: Float[Array, " size"]
    error: Float[Array, " size"]

    @property
    def length(self) -> Scalar:
        return (self.t1 - self.t0).astype(self.end.dtype)

    @property
    def scale(self) -> Float[Array, " size"]:
        """The error that the controller allows."""
        size = jnp.maximum(jnp.abs(self.start), jnp.abs(self.end))
        return self.limits.tolerances.atol + self.limits.tolerances.rtol * size

    def observe(
        self, moved: Float[Array, " size"], old: _Status, made_jump: BoolLike
    ) -> tuple[Float[Array, " size"], Float[Array, " entries"]]:
        """`RestWatch.moved` and `RestWatch.status` after this step."""
        moved, allowed = self._motion(moved)
        alone, error = jnp.abs(moved) <= _ALONE * self.scale, jnp.abs(self.error)
        has_moved, has_alone, misses_alone, is_lost = _any_of_each(
            moved == jnp.inf,
            alone,
            alone & (error >= allowed),
            ~jnp.isfinite(self.start),
        )
        # A solve that has just begun has not moved either, but resolves its motion.
        sizes = jnp.stack([error, allowed]) * safe_reciprocal(self.scale)[None]
        worst, resolving = jnp.max(sizes, axis=1)
        is_whole = ~has_moved & ((worst >= resolving) | (old.is_whole != 0))
        is_resting = is_whole | misses_alone | has_alone & (old.look.next > 0)
        # A dose or a forcing of size zero disturbs the tangent anew.
        unseen = jax.tree.map(jnp.zeros_like, (old.age, old.look))
        age, look = select(is_whole & made_jump, unseen, (old.age, old.look))

        is_due = is_whole | is_resting & (old.num_steps >= look.next)
        inputs = (is_whole | alone, age, old.num_steps, look)
        look = replace_where(is_due, lambda: self._look(*inputs), look)
        is_forced, forced = self._forcing(is_whole)
        bound = jnp.where(is_resting, look.bound / self.num_sub_steps, 0)
        bound = jnp.maximum(bound, forced)
        excess = bound * self.length
        # The step is near its bound, and its own error far from the tolerance.
        is_bounded = (excess > 0.5) & (worst < 0.1)
        # Half of the steps are left for a solve that needs no gradient.
        is_hopeless = _SETTLES * self.limits.max_steps < bound * self.limits.span
        is_spent = is_bounded & (old.num_bounded >= self.limits.max_steps / 2)
        gives_up = is_hopeless & is_spent | (old.has_given_up != 0)
        # The Jacobian may change between two looks.
        share = self.length * safe_reciprocal(self.limits.span)
        is_blind = is_whole & (len(moved) > MAX_EXACT)
        looks = jnp.where(is_blind, _MIN_BLIND_LOOKS / self.num_sub_steps, 0)
        looks = jnp.maximum(looks, _MIN_LOOKS).astype(share.dtype)
        sampling = share * jnp.minimum(looks, self.limits.max_steps / 4)
        excess = jnp.maximum(excess, jnp.where(is_whole | is_forced, sampling, 0))
        new = _Status(
            is_active=(~has_moved | has_alone | is_forced) & ~gives_up,
            is_whole=is_whole,
            age=age + self.length,
            num_steps=old.num_steps + 1,
            num_bounded=old.num_bounded + jnp.where(is_bounded, 1, 0),
            has_given_up=gives_up,
            # No shorter step cures a start that is not finite.
            excess=jnp.where(gives_up | is_lost, 0, excess),
            look=look,
        )
        return moved, pack(new, moved.dtype)

    def _motion(
        self, moved: Float[Array, " size"]
    ) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """`RestWatch.moved`, and the largest error that resolves the step's motion."""
        end = self.end
        if self.reach.is_exponential:
            # At rest until the errors would have begun to set the step.
            moved, near = moved + jnp.abs(self.error), _ALONE * self.scale
            allowed = jnp.zeros_like(end)
        else:
            moved, size = moved + (end - self.start), jnp.abs(end)
            near = _WHOLE_ATOLS * self.limits.tolerances.atol + _WHOLE_SHARE * size
            change = jnp.abs(end - self.start) - 4 * jnp.finfo(end.dtype).eps * size
            allowed = _RESOLVED * change / self.num_sub_steps
        return jnp.where(jnp.abs(moved) <= near, moved, jnp.inf), allowed

    def _forcing(self, is_whole: Flag) -> tuple[BoolLike, RealLike]:
        """Whether the field's time dependence may matter, and one over the longest step
        that resolves it."""
        y, limits = self.end, self.limits
        field = _closed(self.field, self.t1, y)
        if not depends_on_time(field, self.t1, y):
            return False, 0
        amplitudes = zero_amplitudes(field, limits.differentiated)
        # With fewer components, `_look` sees their rates change.
        is_blind = is_whole & (len(y) > MAX_EXACT)
        shift = self.scale * disturbance(jnp.full(len(y), is_blind), y.dtype)
        slope = probe(field, amplitudes, y, shift)
        if not traces(slope, self.t1):
            return False, 0
        is_forced = ft.reduce(jnp.logical_or, map(jnp.any, amplitudes), is_blind)
        negligible = jnp.finfo(y.dtype).eps * self.scale * safe_reciprocal(limits.span)
        phase = replace_where(
            is_forced,
            lambda: phase_over(slope, self.t0, self.t1, negligible),
            jnp.zeros_like(self.length),
        )
        allowed = min(self.reach.accurate * self.num_sub_steps, _MAX_PHASE)
        # No step resolves a jump.
        most = limits.max_steps * safe_reciprocal(limits.span)
        return is_forced, jnp.minimum(
            phase * safe_reciprocal(allowed * self.length), most
        )

    def _look(
        self, resting: Bool[Array, " size"], age: Scalar, num_steps: Scalar, last: _Look
    ) -> _Look:
        """At the modes of the `resting` components, at the step's end."""
        reach, y = self.reach, self.end
        jacobian = ft.partial(_jacobian, self.field, self.t1)
        if not traces(lambda y: jax.vmap(jacobian(y))(y[None]), y):
            return last  # Then the solve has no gradient either.
        whole, unit = jacobian(y), jnp.where(self.scale > 0, self.scale, 1)

        def apply(v: Array) -> Array:
            return jnp.where(resting, finite_part(whole(v * unit) / unit), 0)

        # What has decayed may err by more of its size: by that factor to this power.
        found = modes(apply, resting, age / reach.order)
        left = jnp.exp(jnp.minimum(last.log_size, 0) / reach.order)
        since = age + self.length - last.age
        growth = reach.order * found.growth * safe_reciprocal(age)
        change = jnp.maximum(
            jnp.abs(found.rate - last.rate), jnp.abs(growth - last.growth)
        )
        change = jnp.where(found.is_complete & (last.next > 0), change, 0)
        share = change * safe_reciprocal(jnp.maximum(found.rate, last.rate) + change)
        varying = jnp.cbrt(change * since * share / _VARIATION) * safe_reciprocal(since)
        live = left * jnp.maximum(found.rate / reach.accurate, varying)
        live = jnp.maximum(live, last.live / reach.step_ratio)
        # A mode that is not known matters only within its lifetime.
        unknown = jnp.minimum(found.fastest, _LIFETIME / age) / reach.accurate
        bounds = [
            live,
            jnp.where(jnp.all(resting) & ~found.is_complete, unknown, 0),
            found.fastest / (_STABLE * reach.stable),
        ]
        if reach.coupled < math.inf:
            bounds.append(coupling(apply, resting, y.dtype) / reach.coupled)
        # Beside moving components, looks grow rare unless they matter.
        matters = found.is_complete & (_NEAR * live * self.length > 1)
        return _Look(
            bound=finite_part(ft.reduce(jnp.maximum, bounds)),
            live=finite_part(live),
            rate=found.rate,
            growth=growth,
            log_size=last.log_size + growth * since,
            age=age + self.length,
            next=jnp.where(matters, num_steps, 1.5 * num_steps) + 1,
        )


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
