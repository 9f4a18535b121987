"""A bound on the adaptive steps of a solve that is differentiated.

A controller sees the error of the solution alone. It steps over a mode that is at rest,
and the derivative of such steps is wrong. So a step also reports the error that it
would make in a disturbance, and in a forcing whose amplitude is zero.

That can take far more steps than the solution needs. So a bound that would exceed
`max_steps` is given up after half of them, and the derivative is then NaN.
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

from .._linalg import finite_part, safe_reciprocal
from .._tracing import (
    closed,
    if_all,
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
from .forcing import Forcing, depends_on_time, phase_over, probe, zero_amplitudes
from .looks import Look, Survey, jacobian
from .modes import MAX_EXACT, coupling, disturbance, modes
from .reach import Reach
from .slope import whole_field

T = TypeVar("T")

# A step resolves a motion if its error is at most this share of that.
_RESOLVED = 1e-3
# The whole state is at rest within this many times `atol`, plus this share of itself.
_WHOLE_ATOLS, _WHOLE_SHARE = 30, 0.1
# Beside moving components, one is at rest within this share of its tolerance.
_ALONE = 0.01
# With the whole state at rest, or a forcing, the span gets at least this many steps. It
# gets more if the slower modes are not known.
_MIN_LOOKS, _MIN_BLIND_LOOKS = 16, 256
# A controller settles at no less than this share of the bound.
_SETTLES = 0.8
# These differentiate the ODE, and not the steps.
_OF_THE_ODE = diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint


class _Status(NamedTuple):
    # Whether only surveys are left to do, and whether the whole state is at rest.
    is_moving: Any = 0
    is_whole: Any = 0
    # The time since the tangent was last disturbed.
    age: Any = 0
    # The steps so far, and those of them that the modes have bounded.
    num_steps: Any = 0
    num_bounded: Any = 0
    has_given_up: Any = 0
    # The last step over its bound.
    excess: Any = 0
    forcing: Forcing = Forcing()
    look: Look = Look()
    survey: Survey = Survey()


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
            steps = (call.t0, call.t1, call.solver, call.stepsize_controller)
            bits = differentiated(parameters(flat), (y0, field.mass, steps))
            limits = dataclasses.replace(limits, differentiated=bits)
        zeros = jnp.zeros_like(limits.tolerances.atol)
        status = jnp.array(jax.tree.leaves(_Status()), zeros.dtype)
        return cls(Mode.at_init(), limits, zeros, status)

    @property
    def is_forced(self) -> Flag:
        """Whether the steps may follow a forcing that the solution does not feel."""
        return _unpacked(self.status).forcing.is_present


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
    is_off = (limits.differentiated == 0) | (old.has_given_up != 0)
    moved, status = without_gradient(
        lambda: if_all(
            is_off | step.is_idle(old),
            lambda: (watch.moved, jnp.where(is_off, watch.status, step.count(old))),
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
    def sub_step(self) -> Scalar:
        return self.length / self.num_sub_steps

    @property
    def scale(self) -> Float[Array, " size"]:
        """The error that the controller allows."""
        size = jnp.maximum(jnp.abs(self.start), jnp.abs(self.end))
        return self.limits.tolerances.atol + self.limits.tolerances.rtol * size

    @property
    def most(self) -> Scalar:
        """One over the step that uses up `max_steps`."""
        return self.limits.max_steps * safe_reciprocal(self.limits.span)

    def is_idle(self, old: _Status) -> Flag:
        """Whether this step needs no more than to be counted."""
        is_due = old.survey.is_due(old.num_steps, self.sub_step, False)
        is_near = old.survey.bound * self.sub_step > 0.5
        return (old.is_moving != 0) & ~is_due & ~is_near

    def count(self, old: _Status) -> Float[Array, " entries"]:
        excess = old.survey.bound * self.sub_step
        age, num_steps = old.age + self.length, old.num_steps + 1
        new = old._replace(age=age, num_steps=num_steps, excess=excess)
        return pack(new, self.end.dtype)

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

        surveys = ~is_whole & old.survey.is_due(
            old.num_steps, self.sub_step, worst < 0.1
        )
        is_due = (
            surveys | is_whole | is_resting & look.is_due(old.num_steps, self.length)
        )
        last = (look, old.survey)
        inputs = (surveys, is_whole | surveys | alone, age, old.num_steps, last)
        look, survey = replace_where(is_due, lambda: self._look(*inputs), last)
        is_blind = is_whole & (len(moved) > MAX_EXACT)
        forcing = self._forcing(is_blind, old.forcing, made_jump)
        bound = jnp.maximum(
            jnp.where(is_resting, look.bound, 0), jnp.where(is_whole, 0, survey.bound)
        )
        bound = jnp.maximum(bound / self.num_sub_steps, forcing.bound)
        excess = bound * self.length
        # The step is near its bound, and its own error far from the tolerance.
        is_bounded = (excess > 0.5) & (worst < 0.1)
        # Half of the steps are left for a solve that needs no gradient.
        is_hopeless = _SETTLES * self.most < bound
        is_spent = is_bounded & (old.num_bounded >= self.limits.max_steps / 2)
        gives_up = is_hopeless & is_spent | (old.has_given_up != 0)
        # The Jacobian or a forcing may change between two steps.
        share = self.length * safe_reciprocal(self.limits.span)
        looks = jnp.where(is_blind, _MIN_BLIND_LOOKS / self.num_sub_steps, 0)
        looks = jnp.maximum(looks, _MIN_LOOKS).astype(share.dtype)
        sampling = share * jnp.minimum(looks, self.limits.max_steps / 4)
        excess = jnp.maximum(
            excess, jnp.where(is_whole | forcing.is_present, sampling, 0)
        )
        new = _Status(
            is_moving=has_moved & ~has_alone & ~forcing.is_present,
            is_whole=is_whole,
            age=age + self.length,
            num_steps=old.num_steps + 1,
            num_bounded=old.num_bounded + jnp.where(is_bounded, 1, 0),
            has_given_up=gives_up,
            # No shorter step cures a start that is not finite.
            excess=jnp.where(gives_up | is_lost, 0, excess),
            forcing=forcing,
            look=look,
            survey=survey,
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

    def _forcing(self, is_blind: Flag, last: Forcing, made_jump: BoolLike) -> Forcing:
        """If it `is_blind`, no look sees the rates change, so they count as forcing."""
        y, limits = self.end, self.limits
        field = _closed(self.field, self.t1, y)
        if not depends_on_time(field, self.t1, y):
            return last
        amplitudes = zero_amplitudes(field, limits.differentiated)
        shift = self.scale * disturbance(jnp.full(len(y), is_blind), y.dtype)
        slope = probe(field, amplitudes, y, shift)
        if not traces(slope, self.t1):
            return last
        negligible = jnp.finfo(y.dtype).eps * self.scale * safe_reciprocal(limits.span)

        def measure() -> Forcing:
            phase = phase_over(slope, self.t0, self.t1, negligible)
            steps = (self.length, self.num_sub_steps, self.most)
            return last.after(phase, self.reach, *steps, made_jump)

        is_present = ft.reduce(jnp.logical_or, map(jnp.any, amplitudes), is_blind)
        return replace_where(is_present, measure, jax.tree.map(jnp.zeros_like, last))

    def _look(
        self,
        surveys: Flag,
        mask: Bool[Array, " size"],
        age: Scalar,
        num_steps: Scalar,
        last: tuple[Look, Survey],
    ) -> tuple[Look, Survey]:
        """Renews one of the two, by the modes of `mask` at the step's end."""
        reach, y, (look, survey) = self.reach, self.end, last
        at = ft.partial(jacobian, self.field, self.t1)
        if not traces(lambda y: jax.vmap(at(y))(y[None]), y):
            return last  # Then the solve has no gradient either.
        whole, unit = at(y), jnp.where(self.scale > 0, self.scale, 1)

        def apply(v: Array) -> Array:
            return jnp.where(mask, finite_part(whole(v * unit) / unit), 0)

        # A survey leaves out the modes that decay soon.
        soon = finite_part(self.limits.span) / _MIN_LOOKS
        time = jnp.maximum(age, jnp.where(surveys, soon, 0))
        rtol = jnp.min(unit / jnp.maximum(jnp.abs(y), unit))
        slow = jnp.where(
            surveys, reach.surely(rtol) * safe_reciprocal(self.sub_step), 0
        )
        found = modes(apply, mask, time / reach.order, slow)
        coupled = coupling(apply, mask, y.dtype) if reach.coupled < math.inf else 0
        inputs = (coupled, jnp.all(mask), age, self.length, num_steps)
        most = self.most * self.num_sub_steps / 4
        return select(
            surveys,
            (look, Survey.of(found, reach, rtol, self.sub_step, most, num_steps)),
            (look.after(found, reach, *inputs), survey),
        )


def _any_of_each(*masks: Bool[Array, " size"]) -> list[Flag]:
    """By one reduction, since each takes long to compile."""
    bits = sum(mask.astype(jnp.int32) << i for i, mask in enumerate(masks))
    found = jax.lax.reduce_or(bits, (0,))
    return [found & (1 << i) != 0 for i in range(len(masks))]
