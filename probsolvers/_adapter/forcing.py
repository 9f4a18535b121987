"""How fast a dependence on time changes that the solution does not feel.

That is a forcing whose amplitude is zero, or a rate of components that are at rest. The
field's derivative along those is sampled over a step, at one state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import finite_part, matmul, safe_reciprocal
from .._tracing import linear_part
from .._types import BoolLike, FirstOrderField, Flag, Scalar
from .differentiated import Bits, bit_of, parameters
from .reach import Reach

# Chebyshev's extrema. They include a step's ends, where solvers evaluate the field.
_NODES = np.polynomial.chebyshev.chebpts2(5)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, 4))
# The noise of a sample's time, in roundings.
_ROUNDINGS = 16
# A ripple of this share of the samples' mean is none.
_RIPPLE = 1e-3
# The largest phase that one step's samples can measure.
_MAX_PHASE = 6


class Forcing(NamedTuple):
    # One over the longest step.
    bound: Any = 0
    # That of the last step, or zero if there is no such forcing.
    length: Any = 0

    @property
    def is_present(self) -> Flag:
        return self.length > 0

    def after(
        self,
        phase: Scalar,
        reach: Reach,
        length: Scalar,
        num_sub_steps: int,
        most: Scalar,
        made_jump: BoolLike,
    ) -> Self:
        """No step resolves a jump, so the bound is at `most` that."""
        allowed = min(reach.accurate * num_sub_steps, _MAX_PHASE)
        # Rejections end a step just past a kink, and a multistep method would amplify
        # that in longer steps. The start may lie on a kink too.
        last = jnp.where(2 * length < self.length, safe_reciprocal(length), self.bound)
        last = jnp.where(self.is_present, jnp.where(made_jump, 0, last), most / 8)
        bound = jnp.maximum(
            phase * safe_reciprocal(allowed * length), last / reach.step_ratio
        )
        return type(self)(jnp.minimum(bound, most), length)


def depends_on_time(field: FirstOrderField, t: Scalar, y: Array) -> bool:
    """Whether any operation leads from `t` to the value."""
    traced = jax.make_jaxpr(field)(t, y).jaxpr
    reached = {id(traced.invars[0])}
    for operation in traced.eqns:
        if reached.intersection(map(id, operation.invars)):
            reached.update(map(id, operation.outvars))
    return id(traced.outvars[0]) in reached


def zero_amplitudes(field: FirstOrderField, bits: Bits) -> list[Bool[Array, "..."]]:
    """The zeros in those of a `closed` field's `parameters` that are differentiated."""
    return [(x == 0) & (bits & bit_of(i) != 0) for i, x in enumerate(parameters(field))]


def probe(
    field: FirstOrderField,
    amplitudes: list[Bool[Array, "..."]],
    y: Float[Array, " size"],
    shift: Float[Array, " size"],
) -> Callable[[Scalar], Float[Array, " size"]]:
    """The field's derivative at `y`, along `shift` and a mix of those `amplitudes`."""
    floats, others = eqx.partition(field, eqx.is_inexact_array)
    values, treedef = jax.tree.flatten(floats)
    random = np.random.default_rng(0)
    changes = []
    for x, mask in zip(values, amplitudes, strict=True):
        # Neighbours get opposite signs, so that a spline has a kink at every knot.
        signs = 1 - 2 * (sum(np.indices(x.shape, sparse=True)) % 2)
        weights = np.asarray(signs * random.uniform(0.5, 1.5, x.shape), x.dtype)
        changes.append(jnp.where(mask, weights, 0))

    def moved(t: Scalar, size: Scalar) -> Float[Array, " size"]:
        pairs = zip(values, changes, strict=True)
        new = treedef.unflatten([x + size.astype(x.dtype) * dx for x, dx in pairs])
        fn: Any = eqx.combine(new, others)
        return fn(t, y + size * shift)

    zero = jnp.zeros((), y.dtype)
    return lambda t: linear_part(lambda size: moved(t, size), zero)(zero + 1)


def phase_over(
    fn: Callable[[Scalar], Float[Array, " size"]],
    t0: Scalar,
    t1: Scalar,
    negligible: Float[Array, " size"],
) -> Scalar:
    """About ω (`t1` − `t0`), if the fastest component of `fn` goes as sin ωt.

    From 10 on, and across a jump, it only says that the samples do not resolve `fn`.
    """
    times = t0 + (t1 - t0) * jnp.asarray((1 + _NODES) / 2, t0.dtype)
    # Rounding must not carry the last one past a jump.
    samples = finite_part(jax.lax.map(fn, jnp.minimum(times, t1)))
    sizes = jnp.abs(matmul(jnp.asarray(_TO_COEFFICIENTS, samples.dtype), samples))
    low, high = sizes[1] + sizes[2], sizes[3] + sizes[4]
    blur = jnp.finfo(t0.dtype).eps * jnp.abs(t1) * safe_reciprocal(t1 - t0)
    noise = _RIPPLE * sizes[0] + _ROUNDINGS * blur.astype(low.dtype) * low
    high = jnp.maximum(high - noise - negligible, 0)
    # Chebyshev's coefficients of such a sine fall by about (ωh)² / 96 from k = 1 to 3.
    return jnp.sqrt(96 * jnp.max(high * safe_reciprocal(low + high)))
