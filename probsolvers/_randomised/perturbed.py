import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._adapter.caller import resumable, with_parts
from .._adapter.flattening import Flattening
from .._adapter.held import holding_free_ends
from .._adapter.reach import Reach
from .._adapter.rest import RestWatch, watched
from .._adapter.results import RESULTS, fail_if
from .._adapter.solver import StepOutput, innermost, is_itself
from .._adapter.start import raise_unless_finite
from .._adapter.wrapper import AbstractWrapper
from .._grid import AbstractGridSolver
from .._tracing import all_finite, select
from .._types import BoolLike, RealLike, Scalar
from .arguments import as_scale, key_parts
from .base import AbstractNoisySolver, noise_size
from .interpolation import PerturbedInterpolation
from .local_error import step_with_local_error
from .wrapped import (
    check_constant_steps,
    check_one_step,
    check_terms,
    checked_order,
)


class PerturbedState(eqx.Module):
    inner: PyTree
    # It picks each step's noise. Diffrax rewinds it when it rejects a step.
    num_steps: Int[Array, ""]
    result: diffrax.RESULTS
    watch: RestWatch | None


class Perturbed(AbstractWrapper, AbstractNoisySolver):
    """Any one-step solver, with Gaussian noise added to the end of each step.

    Choose it for random trajectories from a Runge–Kutta, an IMEX or a symplectic
    method. One solve gives one trajectory, and `probsolve` an ensemble.

    **Arguments:**

    - `solver`: a Diffrax solver that has an `order`, and whose step needs only the last
        state. If it caches anything, `made_jump` must make it start afresh.
    - `key`: the random key. It is required, and fixes the trajectory.
    - `scale`: without one, the noise follows each component's local error, and
        `probsolve` sizes the ensemble's spread to the global error. With one, a step of
        length h gets noise of size `scale * h ** (order + 0.5)`, and the spread is left
        as it is. Zero gives the answer of `solver`.

    **Details:**

    - It takes the terms of `solver`. With a `scale`, it adds the noise's std to the
        error estimate. Without one, an implicit Runge–Kutta method, or a method with no
        error estimate, also takes two half steps to find its local error.
    - A chunked solver gets the noise of all its steps at the end of the chunk.
    - Between steps it adds a straight line to the interpolant, to end at the perturbed
        state. With `HalfSolver` that changes the interpolant even at `scale=0`.
    - It passes `made_jump=True`, so a solver such as `Tsit5` evaluates its first stage
        anew.
    - On fixed steps, in `fit_scale` and inside `HalfSolver`, an implicit solver needs a
        `root_finder` with its own tolerances.
    - With a `grid`, pass the chunked solver's `step_to()`.
    - Put `HalfSolver` inside it. Outside, it would take the drawn noise for an error.

    It refuses `LeapfrogMidpoint` and `ReversibleHeun`, whose second state the noise
    would not reach, and cannot detect such a state in a solver of your own. It also
    refuses a probabilistic solver, an SDE, a `MassMatrixTerm`, and unless `scale=0`,
    `BacksolveAdjoint`.

    From Conrad, Girolami, Särkkä, Stuart and Zygalakis, *Statistical analysis of
    differential equations: introducing probability measures on numerical solutions*.
    """

    # Users store solvers, so the order and shapes of the arrays are a format.
    solver: diffrax.AbstractSolver
    key: UInt32[Array, " words"]
    scale: Scalar | None
    key_impl: Any = eqx.field(static=True)

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        *,
        key: PRNGKeyArray,
        scale: RealLike | None = None,
    ):
        self.solver = solver
        self.key, self.key_impl = key_parts(key)
        self.scale = as_scale(scale)

    def __check_init__(self) -> None:
        check_one_step(self.solver)

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        # Unlike a closure, this equals the last one, and so recompiles nothing.
        return eqx.Partial(PerturbedInterpolation, self.solver.interpolation_cls)

    def order(self, terms: PyTree) -> int:
        check_terms(terms)
        return checked_order(self.solver, terms)

    def error_order(self, terms: PyTree) -> RealLike | None:
        # Diffrax asks for this first, and our errors are clearer than its next ones.
        self.order(terms)
        return self.solver.error_order(terms)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> PerturbedState:
        inner = self.solver.init(terms, t0, t1, y0, args)
        count = raise_unless_finite(self._start_count(terms), t0, t1, y0)
        # The error that the solver's own watch reports would be taken for noise.
        inner = with_parts(inner, RestWatch, None)
        watch = RestWatch.at_init(self, terms, t0, y0, args)
        return PerturbedState(inner, count, RESULTS.successful, watch)

    @holding_free_ends
    @resumable
    @eqx.filter_jit  # Diffrax traces a step several times.
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: PerturbedState,
        made_jump: BoolLike,
    ) -> StepOutput:
        if not isinstance(solver_state, PerturbedState):
            raise TypeError(
                "`solver_state` must come from `diffeqsolve` with this solver. To "
                "resume an ensemble, pass its state to `probsolve`."
            )
        flattening, num_steps = Flattening.of(y0), solver_state.num_steps
        inputs = (terms, t0, t1, y0, args, solver_state.inner)
        lengths = self._lengths(terms, t0, t1).astype(flattening.dtype)
        key, order = self._step_key(num_steps), self.order(terms)
        if self.scale is None:
            output, own = step_with_local_error(
                self.solver, order, len(lengths), inputs
            )
            # The controller's estimate is the larger already.
            largest = jnp.zeros((), own.dtype)
            noise = own * jax.random.normal(key, (), own.dtype)
        else:
            # A slope that the solver has cached is from before the last step's noise.
            stale = (_has_noise(self.scale) != 0) | made_jump
            output = self.solver.step(*inputs, stale)
            largest, total = _noise_sizes(self.scale, lengths, order)
            noise = total * jax.random.normal(key, (flattening.size,), total.dtype)
        y1, error, inner_info, inner, result = output
        y1 = jax.tree.map(jnp.add, y1, flattening.unravel(noise[None]))

        # A failed step stays put, since an event takes NaN for a change of sign. Its
        # infinite error makes a controller try again.
        result = fail_if(~all_finite(y1), RESULTS.nonfinite, result)
        ok = result == RESULTS.successful
        y1 = select(ok, y1, y0)
        # The nominal size, for rejected steps would bias the noise if it were the draw.
        extra = jax.lax.stop_gradient(jnp.where(ok, largest, jnp.inf))
        error = jax.tree.map(
            lambda x: jnp.abs(x).astype(x.dtype) + extra.astype(x.dtype), error
        )
        # No shorter step cures a start that is not finite.
        error = select(all_finite(y0), error, jax.tree.map(jnp.zeros_like, error))
        dense_info = dict(inner_info=inner_info, end=y1, valid=ok.astype(noise.dtype))
        reach = Reach.of_one_step(order, _longest_stable(self.solver))
        watch, y1, error = watched(
            solver_state.watch,
            self,
            reach,
            inputs[:5],
            made_jump,
            y1,
            error,
            len(lengths),
        )
        state = PerturbedState(inner, num_steps + 1, result, watch)
        return y1, error, dense_info, state, result

    def _lengths(self, terms: PyTree, t0: RealLike, t1: RealLike) -> Float[Array, " k"]:
        """The steps of the method itself: a chunk has many."""
        solver: Any = innermost(self.solver)
        if is_itself(solver, AbstractGridSolver):
            return solver._sub_steps(terms, t0, t1).lengths
        return jnp.asarray(t1 - t0)[None]

    def _noise_order(self, terms: PyTree) -> int:
        return self.order(terms)

    def _check_fit(self, dt0: RealLike, num_steps: int) -> None:
        check_constant_steps(self.solver)


def _longest_stable(solver: diffrax.AbstractSolver) -> float:
    """The step times the rate of decay. No common explicit method has less than 2."""
    inner: Any = innermost(solver)
    if is_itself(inner, AbstractGridSolver):
        return inner._reach().stable
    return math.inf if isinstance(inner, diffrax.AbstractImplicitSolver) else 2


def _noise_sizes(
    scale: Scalar, lengths: Float[Array, " k"], order: int
) -> tuple[Scalar, Scalar]:
    """The noise of the longest of these steps, and that of them all together.

    The first is on a par with a chunk's error estimate, which is for one of its steps.
    """
    longest = jnp.max(lengths)
    largest = noise_size(scale, longest, order)
    if len(lengths) == 1:
        return largest, largest
    # Relative to the longest, or the variances would underflow.
    shares = jnp.where(longest > 0, lengths / jnp.where(longest > 0, longest, 1), 1)
    return largest, largest * jnp.sqrt(jnp.sum(shares ** (2 * order + 1)))


@jax.custom_jvp
def _has_noise(scale: Scalar) -> Scalar:
    """One or zero. Without noise the cache is kept, and the answer is the solver's."""
    return (scale != 0).astype(scale.dtype)


@_has_noise.defjvp
def _has_noise_jvp(
    primals: tuple[Scalar], tangents: tuple[Scalar]
) -> tuple[Scalar, Scalar]:
    # The derivative by `scale` is that of a solve with noise, even at zero.
    return jnp.ones_like(primals[0]), jnp.zeros_like(tangents[0])
