"""The global error of any solve: a far more accurate reference, less the solve's values.

Nobody knows that error in advance, so the reference is repeated at tighter tolerances
until its own error is a small part of the difference.
"""

import equinox as eqx
import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import hypot, safe_reciprocal, safe_sqrt
from .._tracing import select, stop_gradient
from .._types import Flag, Scalar
from .method import Tolerance
from .reference import Problem, Reference, Steps

# These were tuned on the development half of `benchmarks/calibration_problems.py`.
# The reference's first tolerance: over a controller's, and on fixed steps.
_TIGHTER, _FIRST_RTOL = 0.03, 1e-4
# The difference must be this many times the reference's own error.
_MARGIN = 5
# The std is at least this share of the error at the neighbouring targets.
_NEIGHBOURS = 0.3
_MAX_SOLVES = 6
DEBUG = False


class Stepping(eqx.Module):
    """What is known of the steps of the solve whose error is wanted."""

    # The controller's, or None on fixed steps.
    rtol: Float[Array, "..."] | None
    atol: Float[Array, "..."] | None
    first: Scalar
    # So that the reference steps over nothing that the solve has seen.
    longest: Scalar
    knots: Float[Array, " knots"] | None


class Values(eqx.Module):
    """What the solve saved."""

    ys: Float[Array, "times size"]
    # Elsewhere `ys` are zero.
    finite: Bool[Array, " times"]
    # The precision of each component's dtype.
    eps: Float[Array, " size"]


def find_reference(
    problem: Problem,
    values: Values,
    stepping: Stepping,
    adjoint: diffrax.AbstractAdjoint,
) -> Reference:
    """Derivatives are those of the reference that was kept, through `adjoint`."""
    return _find(problem, *stop_gradient((values, stepping)), adjoint=adjoint)[0]


@eqx.filter_custom_jvp
def _find(
    problem: Problem, values: Values, stepping: Stepping, *, adjoint: object
) -> tuple[Reference, Steps]:
    search = _Search(problem, values, stepping)
    start = search.start()
    kept = jax.lax.while_loop(lambda x: ~x.done, search.refine, start)
    return kept.reference, search.steps(kept.factor, kept.is_rough)


@_find.def_jvp
def _find_jvp(
    primals: tuple, tangents: tuple, *, adjoint: diffrax.AbstractAdjoint
) -> tuple:
    problem, *others = primals
    _, steps = _find(*stop_gradient(primals), adjoint=adjoint)
    reference, tangent = eqx.filter_jvp(
        lambda x: x.solve(steps, adjoint), (problem,), (tangents[0],)
    )
    tangent = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if dx is None else dx, reference, tangent
    )
    return (reference, steps), (tangent, jax.tree.map(jnp.zeros_like, steps))


class _Progress(eqx.Module):
    # The best reference so far, and how it was found.
    reference: Reference
    factor: Scalar
    is_rough: Flag
    next_factor: Scalar
    num_solves: Int[Array, ""]
    done: Flag


class _Search:
    """Over the factor on `base`, the tolerance in which all errors are measured."""

    def __init__(self, problem: Problem, values: Values, stepping: Stepping):
        self.problem, self.values, self.stepping = problem, values, stepping
        peaks = jnp.maximum(jnp.max(jnp.abs(values.ys), axis=0), jnp.abs(problem.y0))
        largest = jnp.where(jnp.max(peaks) > 0, jnp.max(peaks), 1)
        # A component that stays zero may hold the rounding of the others.
        is_zero = (problem.y0 == 0) & (peaks <= 16 * values.eps * largest)
        tiny = jnp.finfo(peaks.dtype).tiny
        self.noise = jnp.where(is_zero, values.eps * largest, 0) + tiny
        if stepping.rtol is None or stepping.atol is None:
            rtol, atol = jnp.ones_like(peaks), 1e-3 * peaks
        else:
            rtol, atol = stepping.rtol, stepping.atol
        # The controller may have `atol=0`, and a component that starts at zero.
        atol = jnp.maximum(atol, rtol * values.eps * peaks)
        self.base = Tolerance(rtol + jnp.zeros_like(peaks), atol + self.noise)

    @property
    def is_adaptive(self) -> bool:
        return self.stepping.rtol is not None

    @property
    def tightest(self) -> Scalar:
        """The factor at which every component's tolerance is rounding."""
        peaks = jnp.maximum(jnp.max(jnp.abs(self.values.ys), 0), jnp.abs(self.problem.y0))
        size = jnp.maximum(peaks, self.noise / self.values.eps)
        return jnp.min(self._rounding) * jnp.max(size) / jnp.max(self.base.at(size))

    @property
    def _rounding(self) -> Float[Array, " size"]:
        return self.problem.method.roundings * self.values.eps

    def steps(self, factor: Scalar, is_rough: Flag) -> Steps:
        """A rough solve only shows how the problem amplifies errors, so it runs free."""
        stepping = self.stepping
        tolerance = Tolerance(
            jnp.maximum(factor * self.base.rtol, self._rounding),
            jnp.maximum(factor * self.base.atol, self.noise),
        )
        longest, knots = (
            None if x is None else jnp.where(is_rough, jnp.inf, x)
            for x in (stepping.longest, stepping.knots)
        )
        return Steps(tolerance, stepping.first, longest, knots)

    def start(self) -> _Progress:
        ys, count = self.values.ys, self.problem.count
        unknown = Reference(
            jnp.full((len(ys), count, ys.shape[1]), jnp.inf, ys.dtype),
            jnp.full_like(ys, jnp.inf),
        )
        factor = jnp.asarray(_TIGHTER if self.is_adaptive else _FIRST_RTOL, ys.dtype)
        no = jnp.asarray(False)
        return _Progress(unknown, factor, no, factor, jnp.zeros((), jnp.int32), no)

    def refine(self, old: _Progress) -> _Progress:
        factor, tightest = old.next_factor, self.tightest
        is_rough = (old.num_solves == 0) & (not self.is_adaptive)
        # Nothing differentiates this loop, and `ForwardMode`'s is the plainest.
        new = self.problem.solve(self.steps(factor, is_rough), diffrax.ForwardMode())
        y, before = new.series[:, 0], old.reference.series[:, 0]

        error = self._level(y - self.values.ys, y)
        # The last reference's global error over its local ones.
        growth = self._level(y - before, y) * safe_reciprocal(
            self._level(old.reference.local_error, y)
        )
        local = self._level(new.local_error, y)
        wanted = error / (_MARGIN * jnp.maximum(growth, 1))
        resolved = ((local <= wanted) | (factor <= tightest)) & ~is_rough
        tighter = jnp.maximum(jnp.minimum(wanted / 2, factor / 10), tightest)

        reached, best = (jnp.sum(jnp.isfinite(x[:, 0])) for x in (y, before))
        better, complete = reached >= best, reached == len(y)
        # Noise in the field can stall a solve, which a looser tolerance may cure.
        looser = ~complete & (best < len(y)) & (factor < 1) & self.is_adaptive
        goes_on = jnp.where(complete | is_rough, ~resolved, looser)
        if DEBUG:
            jax.debug.print("factor {} error {} local {} growth {} reached {}", factor, error, local, growth, reached)
        kept = select(
            better, (new, factor, is_rough), (old.reference, old.factor, old.is_rough)
        )
        return _Progress(
            *kept,
            next_factor=jnp.where(looser, factor / _TIGHTER, tighter),
            num_solves=old.num_solves + 1,
            done=~goes_on | (old.num_solves + 1 >= _MAX_SOLVES),
        )

    def _level(
        self, errors: Float[Array, "times size"], ys: Float[Array, "times size"]
    ) -> Scalar:
        """The mean over the targets of the largest error, in units of `base`."""
        shares = jnp.abs(errors) / self.base.at(ys)
        counts = self.values.finite[:, None] & jnp.isfinite(shares)
        return jnp.mean(jnp.max(jnp.where(counts, shares, 0), axis=1))


def neighbouring(errors: Float[Array, "times *shape"]) -> Float[Array, "times *shape"]:
    """A share of the errors on both sides, so that a band does not pinch where the
    error changes sign. The geometric mean does not widen one that grows or decays."""
    roots = safe_sqrt(jnp.abs(errors))
    padded = jnp.pad(roots, [(1, 1)] + [(0, 0)] * (errors.ndim - 1))
    return _NEIGHBOURS * padded[:-2] * padded[2:]


def residual_std(
    errors: Float[Array, "times size"],
    local_error: Float[Array, "times size"],
    exact: Float[Array, "times size"],
    eps: Float[Array, " size"],
) -> Float[Array, "times size"]:
    """The size of what `errors` miss. All arguments are zero where they are unknown."""
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(exact)))
    rate = safe_reciprocal(unit)
    sizes = safe_sqrt(jnp.mean(jnp.square(exact * rate), axis=0, keepdims=True))
    # Errors near the solution's size have spread to every component, and to the
    # reference. Small ones add nothing here.
    share = jnp.sum(jnp.square(jnp.clip(errors * rate, -1, 1)), axis=1, keepdims=True)
    share = jnp.minimum(share * safe_reciprocal(jnp.sum(sizes**2)), 1)
    rounding = eps[None] * jnp.abs(exact)
    return neighbouring(errors) + local_error + rounding + share * sizes * unit
