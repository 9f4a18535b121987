"""Scale matching, after section 3.1 of Conrad et al. (2016) as Teymur et al. use it."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._adapter.field import is_term
from .._adapter.flattening import Flattening, flatten_series
from .._adapter.solver import is_itself
from .._checks import check_part
from .._posterior.base import check_num_samples
from .._posterior.ensemble import member_mean
from .._tracing import select, stop_gradient
from .._types import Flag, RealLike, Scalar
from .base import AbstractNoisySolver
from .ensemble import map_members

Solver = TypeVar("Solver", bound=AbstractNoisySolver)

# More times than this would cost memory, and tell nothing new.
_MAX_TIMES = 500
# The search covers this factor on both sides of its guess, and ends within 1%.
_REACH = 1e12
_NUM_TRIALS = 19
_GOLDEN = (3 - math.sqrt(5)) / 2
# A difference of this many roundings is neither an error nor a spread.
_ROUNDINGS = 8


def fit_scale(
    terms: PyTree[diffrax.AbstractTerm],
    solver: Solver,
    t0: RealLike,
    t1: RealLike,
    dt0: RealLike,
    y0: PyTree,
    args: Any = None,
    *,
    num_samples: int = 128,
) -> Solver:
    """A copy of a randomised solver, with the `scale` whose spread matches its error.

    That is the papers' noise, which is the same in all components. Choose it for
    ensembles from `diffeqsolve`: `probsolve` matches the error with no `scale`.

    The error is estimated from solves without noise, on constant steps of `dt0` and of
    half that. The fit takes about 20 ensembles, and passes no gradient. It ignores the
    solver's own `scale`, and holds for other step sizes too.

    **Arguments:** those of `diffrax.diffeqsolve`, with times that are not traced, and

    - `num_samples`: the size of each ensemble.

    From Teymur et al., *Implicit probabilistic integrators for ODEs*.
    """
    if not is_itself(solver, AbstractNoisySolver):
        raise TypeError(
            "`solver` must be a `ProbAdamsBashforth`, a `ProbAdamsMoulton` or a "
            f"`Perturbed`, got {eqx.tree_pformat(solver)}. A filter fits its scale by "
            "`calibration=`."
        )
    for term in jax.tree.leaves(terms, is_leaf=is_term) or [terms]:
        check_part("terms", term, diffrax.AbstractTerm, "diffrax.ODETerm(fn)")
    check_num_samples(num_samples)
    grid = _even_grid(t0, t1, dt0)
    solver._check_fit(dt0, len(grid) - 1)
    with jax.numpy_dtype_promotion("standard"):
        grid = jnp.asarray(grid, jnp.result_type(t0, t1, dt0, float))
    scale = _fit(terms, solver, grid, jax.tree.map(jnp.asarray, y0), args, num_samples)
    return _with_scale(solver, scale)


def _even_grid(t0: RealLike, t1: RealLike, dt0: RealLike) -> np.ndarray:
    try:
        start, end, dt = float(t0), float(t1), float(dt0)
    except TypeError as error:
        raise TypeError(
            "`t0`, `t1` and `dt0` must be numbers, neither `None` nor traced: they fix "
            "the number of steps."
        ) from error
    if dt == 0 or not 0 < (end - start) / dt < math.inf:
        raise ValueError(
            f"`dt0` must lead from `t0` to a different, finite `t1`, got t0={t0}, "
            f"t1={t1} and dt0={dt0}."
        )
    # Rounding must not add a step.
    return np.linspace(start, end, math.ceil((end - start) / dt * (1 - 1e-6)) + 1)


def _with_scale(solver: Solver, scale: RealLike) -> Solver:
    scale = jnp.asarray(scale, jnp.result_type(float))
    return eqx.tree_at(lambda x: x.scale, solver, scale, is_leaf=lambda x: x is None)


@eqx.filter_jit
def _fit(
    terms: PyTree[diffrax.AbstractTerm],
    solver: AbstractNoisySolver,
    grid: Float[Array, " points"],
    y0: PyTree,
    args: Any,
    num_samples: int,
) -> Scalar:
    terms, solver, y0, args = stop_gradient((terms, solver, y0, args))
    stride = math.ceil((len(grid) - 1) / _MAX_TIMES)

    def solve(
        solver: AbstractNoisySolver, grid: Array, stride: int
    ) -> tuple[Array, Flag]:
        solution: Any = diffrax.diffeqsolve(
            terms,
            solver,
            grid[0],
            grid[-1],
            None,
            y0,
            args,
            saveat=diffrax.SaveAt(steps=stride),
            stepsize_controller=diffrax.StepTo(grid),
            max_steps=len(grid) - 1,
            throw=False,
        )
        dtype = Flattening.of(solution.ys).dtype
        return flatten_series(solution.ys, dtype), diffrax.is_okay(solution.result)

    order: Any = solver.order(terms)
    quiet, key = _with_scale(solver, 0), solver._typed_key()
    halved = jnp.append(jnp.stack([grid[:-1], (grid[:-1] + grid[1:]) / 2], 1), grid[-1])
    coarse, coarse_okay = solve(quiet, grid, stride)
    fine, fine_okay = solve(quiet, halved, 2 * stride)
    coarse = eqx.error_if(coarse, ~(coarse_okay & fine_okay), _FAILS)

    # Each component in its own unit, so that no square overflows.
    size = jnp.max(jnp.abs(coarse), axis=0, keepdims=True)
    unit = jnp.where(size > 0, size, 1)
    floor = _ROUNDINGS * jnp.finfo(coarse.dtype).eps
    error = jnp.abs(coarse - fine) / (1 - 2.0**-order) / unit
    counts = error > floor

    def mismatch(log_scale: Scalar) -> Scalar:
        """The Bhattacharyya distance of the ensemble from N(coarse, error²).

        It is shifted so that an ensemble without spread gets exactly zero.
        """
        scaled = _with_scale(solver, jnp.exp(log_scale))
        ys, okay = map_members(
            lambda x: solve(x, grid, stride), scaled, key, num_samples
        )
        deviations = (ys - coarse[None]) / unit[None]
        bias, variance = member_mean(deviations), jnp.var(deviations, axis=0, ddof=1)
        total = variance + error**2
        widths = total / (floor**2 + error**2) * floor / jnp.sqrt(variance)
        parts = bias**2 / (4 * total) + jnp.log(widths) / 2
        distance = jnp.sum(jnp.where(counts & (variance > floor**2), parts, 0))
        return jnp.where(jnp.all(okay) & ~jnp.isnan(distance), distance, jnp.inf)

    # The scale at which undamped noise would add up to the largest error.
    log_dt, log_span = (jnp.log(jnp.abs(t - grid[0])) for t in (grid[1], grid[-1]))
    log_spread = (solver._noise_order(terms) * log_dt + log_span / 2).astype(
        error.dtype
    )
    guess = jnp.log(jnp.max(jnp.maximum(error, floor) * unit)) - log_spread
    best, found = _minimise(mismatch, guess, math.log(_REACH))

    # A solver that is exact to rounding needs no noise.
    exact = ~jnp.any(counts)
    scale = jnp.where(exact, 0, jnp.exp(best))
    return eqx.error_if(scale, ~exact & ~found, _NO_SPREAD)


def _minimise(
    fn: Callable[[Scalar], Scalar], centre: Scalar, radius: float
) -> tuple[Scalar, Flag]:
    """Golden-section search, on a function that is 0 far left and may end in inf.

    It also says whether the minimum is a dip below 0, with finite values on both sides.
    """

    def narrow(bracket: Array, _: None) -> tuple[Array, None]:
        # Each row is a point and its value. `far` is the end of the longer part.
        near, best, far = bracket
        x = best[0] + _GOLDEN * (far[0] - best[0])
        trial = jnp.stack([x, fn(x)])
        towards_dip = (x > best[0]) == jnp.isfinite(trial[1])
        better = (trial[1] < best[1]) | ((trial[1] == best[1]) & towards_dip)
        rows = select(better, [best, trial, far], [trial, best, near])
        # The first trial only puts `best` inside.
        return jnp.stack(select(best[0] == near[0], [near, trial, far], rows)), None

    ends = jnp.stack([centre - radius, centre - radius, centre + radius])
    start = jnp.stack([ends, jnp.full_like(ends, jnp.inf)], axis=1)
    bracket, _ = jax.lax.scan(narrow, start, length=_NUM_TRIALS)
    return bracket[1, 0], (bracket[1, 1] < 0) & jnp.all(jnp.isfinite(bracket))


_FAILS = (
    "`fit_scale` needs a solve that succeeds without noise, and this one fails. Pass a "
    "smaller `dt0`; `diffeqsolve` with `scale=0` gives the reason."
)
_NO_SPREAD = (
    "`fit_scale` found no `scale` whose spread matches the error. "
    "`JacobianNoise` gives no spread if the field does not depend on `y`: use "
    "`IsotropicNoise`. If enough noise makes solves fail, pass a smaller `dt0`."
)
