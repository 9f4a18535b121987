"""The start of an implicit filter, if a fixed step does not resolve a stiff transient.

The solution's Taylor series then diverges over the step. The filter starts instead on
the slow solution that the transient decays to, so `y` gets a shift too. That solution
is a parabola through the last of a few L-stable steps. A higher degree would magnify
what is left of the transient, and in float32 the rounding.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._collocation.derivative import solve_with_new_matrix
from .._collocation.matrix import Dense
from .._collocation.newton import renewing_newton
from .._collocation.stages import Increments, Stages
from .._collocation.tables import radau
from .._implicit.derivative import with_implicit_derivative
from .._implicit.newton import Tolerance
from .._linalg import identity, matmul, powers, safe_reciprocal
from .._tracing import (
    closed,
    moving_with,
    replace_where,
    select,
    stop_gradient,
    without_gradient,
)
from .._types import Flag, RealLike, Scalar
from .equation import Equation

# A step leaves at most a tenth of a transient. Every second one ends at a node.
_NUM_STEPS, _NUM_NODES, _STAGES, _DEGREE = 8, 4, 2, 2
# The step times the largest rate, from which the terms of a series of order 4 grow.
_STIFF = 4
_ROUNDINGS = 16
_UNSOLVED = (
    "The derivative of a stiff start did not converge, so the gradient would be wrong. "
    "Give the solver the whole and exact `jacobian`, or take a shorter first step."
)


class Start(NamedTuple):
    # The Taylor coefficients that `y` does not hold.
    higher: Float[Array, "n-order d"]
    shift: Float[Array, "order d"]
    # How far off those above the slope may be. A filter that took them for exact would
    # raise its scale at each step, and magnify their error a million times.
    error: Float[Array, " d"]

    @classmethod
    def exact(cls, y: Float[Array, "order d"], higher: Array) -> "Start":
        return cls(higher, jnp.zeros_like(y), jnp.zeros_like(y[0]))


def past_transient(
    equation: Equation,
    t0: RealLike,
    dt: Scalar,
    y: Float[Array, "order d"],
    higher: Float[Array, "n-order d"],
) -> Start:
    """`higher` is the solution's own series, for the unit `dt`."""
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(higher)), axis=1)
    exact, grows = Start.exact(y, higher), sizes[-1] > jnp.max(sizes[:-1], initial=0)
    modulus, _ = without_gradient(lambda: _fastest_mode(equation, t0, dt, y))
    is_stiff = ~(modulus <= _STIFF)

    def damped() -> Start:
        ends, solved = _sub_steps(equation, t0, dt, y)
        parabola = _parabola(ends, y, dt, len(higher))
        # Without a transient the series stays. But any change of `y` would start one.
        kept = jax.tree.map(moving_with, parabola, stop_gradient(exact))
        kept = select(is_stiff, kept._replace(error=exact.error), exact)
        fails = _fails(*stop_gradient((higher, ends, y, dt)), is_stiff)
        # An oscillation that lasts is no transient, and must trip the guard.
        middle = t0 + (dt / 2).astype(equation.field.time_dtype)
        _, growth = without_gradient(
            lambda: _fastest_mode(equation, middle, dt, y + ends[1])
        )
        fails = fails & ~(growth > -1)
        return select(solved, select(fails, parabola, kept), exact)

    # A Jacobian at the start need not show the stiffness yet, as Robertson's does not.
    return replace_where(is_stiff | grows, damped, exact)


def _fastest_mode(
    equation: Equation, t: RealLike, dt: Scalar, y: Float[Array, "order d"]
) -> tuple[Scalar, Scalar]:
    """The modulus of its rate, and about the real part, both times the step.

    The derivatives of a perturbation are a power iteration. Either may overflow to NaN.
    """
    blocks, mean = equation.blocks, jnp.pad(y, [(0, 1), (0, 0)])
    probe = jnp.asarray(np.random.default_rng(0).normal(size=y.shape), y.dtype)
    series = equation.linearise(t, y, mean, dt).extend(blocks.pack(probe), 9)
    factors = np.array([[1], [6], [42], [336]], y.dtype)
    terms = blocks.unpack(series)[5:] * factors
    # In pairs and two apart, since an oscillation alternates between its components.
    sizes = jnp.max(jnp.abs(terms), axis=1)
    modulus = jnp.sqrt((sizes[2] + sizes[3]) * safe_reciprocal(sizes[0] + sizes[1]))
    terms = terms / (sizes[0] + sizes[1] / modulus) / powers(modulus, 4)[:, None]
    a, b, c = (terms[k : k + 2].ravel() for k in range(3))
    # For a pair of rates, c = (their sum) b − (their product) a. One alone has b ∥ a.
    quotient = jnp.sum(a * b) / jnp.sum(a * a)
    rest, least = b - quotient * a, jnp.finfo(y.dtype).eps ** 0.5
    total = (jnp.sum(c * rest) + least * quotient) / (jnp.sum(rest * rest) + least)
    return modulus, modulus * total / 2


def _fails(
    higher: Float[Array, "n-order d"],
    ends: Float[Array, "nodes order d"],
    y: Float[Array, "order d"],
    dt: Scalar,
    is_stiff: Flag,
) -> Flag:
    """Whether the series misses the step's end by more than it should."""
    if len(y) == 2:
        higher = higher * np.arange(2, len(higher) + 2, dtype=y.dtype)[:, None] / dt
    change = ends[-1, -1]
    miss = jnp.abs(jnp.sum(higher, axis=0) - change)
    # The first derivative that the parabola leaves out.
    degree = min(_DEGREE, len(higher)) + 1
    next_term = _NUM_NODES**degree * jnp.diff(ends[:, -1], degree, axis=0)[-1]
    rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.abs(y[-1])
    is_worse = jnp.any(miss > jnp.abs(next_term) + rounding)
    return (is_stiff & is_worse) | ~(jnp.max(miss) <= 2 * jnp.max(jnp.abs(change)))


def _parabola(
    ends: Float[Array, "nodes order d"],
    y: Float[Array, "order d"],
    dt: Scalar,
    count: int,
) -> Start:
    """Through the last `ends` of the last row of `y`."""
    size = min(_DEGREE, count) + 1
    nodes = np.arange(1, _NUM_NODES + 1)[-size:] / _NUM_NODES
    table = jnp.asarray(np.linalg.inv(np.vander(nodes, increasing=True)), y.dtype)
    shift, higher = jnp.split(matmul(table, ends[-size:, -1]), [1])
    if len(y) == 2:
        higher = dt * higher / np.arange(2, size + 1, dtype=y.dtype)[:, None]
        change = dt * (y[1] + shift[0]) + jnp.sum(higher, axis=0)
        shift = jnp.stack([ends[-1, 0] - change, shift[0]])
    padded = jnp.pad(higher, [(0, count - len(higher)), (0, 0)])
    return Start(padded, shift, jnp.abs(higher[-1]))


def _sub_steps(
    equation: Equation, t0: RealLike, dt: Scalar, y: Float[Array, "order d"]
) -> tuple[Float[Array, "nodes order d"], Flag]:
    """How far `y` has moved at each node, and whether all steps were solved."""
    t0, start = jnp.asarray(t0, equation.field.time_dtype), y.ravel()
    mass = None if equation.mass is None else equation.mass.matrix

    def system(t: Scalar, x: Array) -> Array:
        rows = x.reshape(y.shape)
        return jnp.concatenate([rows[1:], equation.field(t, rows)[None]]).ravel()

    field = closed(system, t0, start)
    jacobian = closed(
        lambda t, x: equation.system_jacobian(t, x.reshape(y.shape)), t0, start
    )

    def step(moved: Array, places: Array) -> tuple[Array, tuple[Array, Flag]]:
        times = t0 + places * dt.astype(t0.dtype)
        stages = Stages(field, mass, times, dt / _NUM_STEPS, start + moved)
        increments, solved = _solve(stages, Dense(jacobian))
        return moved + increments[-1], (moved + increments[-1], solved)

    places = (np.arange(_NUM_STEPS)[:, None] + radau(_STAGES)[0]) / _NUM_STEPS
    # The field may jump at the step's end.
    places = jnp.asarray(places * (1 - 4 * float(jnp.finfo(y.dtype).eps)), t0.dtype)
    ends, solved = jax.lax.scan(step, jnp.zeros_like(start), places)[1]
    return ends.reshape(_NUM_NODES, -1, *y.shape)[:, -1], jnp.all(solved)


def _solve(stages: Stages, linearisation: Dense) -> tuple[Increments, Flag]:
    frozen, linearise = stop_gradient((stages, linearisation))
    tolerance = Tolerance.of(None, None, stages.y.dtype)
    root = renewing_newton(frozen, linearise, tolerance)
    # A failure becomes a step of zero, so that no derivative meets its NaNs.
    increments = jnp.where(root.converged, root.value, 0)
    length = jnp.where(root.converged, stages.length, 0)
    mass = stages.mass
    if mass is not None:
        mass = jnp.where(root.converged, mass, identity(len(mass), mass.dtype))
    stages = dataclasses.replace(stages, length=length, mass=mass)
    solve = eqx.Partial(solve_with_new_matrix, stages, linearisation, message=_UNSOLVED)
    return with_implicit_derivative(increments, stages.residual, solve), root.converged
