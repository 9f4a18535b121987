"""An extended Kalman filter and smoother over the times of the data.

From one time to the next, a stock solve gives the mean and the solver's uncertainty,
and a propagation moves the covariance. The filter's state is the standard normals of
`args`, the flattened `y`, those of `y0`, and last the one that scales a signed error.
Its factor is triangular, so the first two parts, which the ODE sees, have few sources.
"""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._adapter.flattening import Flattening, flatten_series
from .._adapter.held import slack
from .._adapter.results import RESULTS, fail_if
from .._adapter.slope import consistent, slope
from .._error_bars import solve_with_error_bars
from .._gaussian import Conditional, Gaussian
from .._linalg import finite_part, hypot, matmul, matvec, norm, triangularise
from .._posterior.base import SolveRequest
from .._posterior.chain import Observations, Update, centred, joined, links_of, observe
from .._posterior.joint import AbstractGaussianPosterior, ConditionedPosterior
from .._posterior.process import Process
from .._reference_choice import flat_field
from .._tracing import replace_where, select, take
from .._types import Scalar
from .._uncertain_solve import flow_of
from .._uncertainty.inputs import Sources
from .._uncertainty.propagation import AbstractPropagation, CubaturePropagation
from .stretch import between

_STATS = ("num_steps", "num_accepted_steps", "num_rejected_steps")
# For each number that the ODE sees. Linear propagation ignores what it misses, and on
# a chaotic ODE its bands end up far too narrow.
_POINTS = 4
# An update then gives the std to a few percent.
_ROUNDINGS = 32


class Filtered(eqx.Module):
    """The filter's pass over all times."""

    updates: Update
    # How far `y` moves from the state's time to the target's, a rounding away.
    nudges: Float[Array, "times size"]
    reached: Bool[Array, " times"]


class Progress(eqx.Module):
    t: Scalar
    state: Gaussian
    result: diffrax.RESULTS
    stats: dict[str, Int[Array, ""]]
    meter: PyTree


class _Prediction(eqx.Module):
    y: Float[Array, " size"]
    # Its deviation, for the sources of the state before and for new ones.
    carried: Float[Array, "size latent"]
    noise: Float[Array, "size size"]
    result: diffrax.RESULTS
    stats: dict[str, Int[Array, ""]]


@dataclasses.dataclass(frozen=True)
class DataFilter:
    solver: diffrax.AbstractSolver
    request: SolveRequest
    sources: Sources
    propagation: AbstractPropagation | None

    def run(
        self, ts: Float[Array, " times"], data: Observations
    ) -> tuple[Progress, Filtered]:
        """The data are of `y` itself, with one block."""
        meter, request = self.request.options["progress_meter"], self.request
        state, rows = self._start(), self._rows
        widths = (rows.start, state.mean.shape[1] - rows.stop)
        matrix = jnp.pad(data.matrix, [(0, 0)] * 3 + [widths])

        # Or reverse mode would keep the checkpoints of every solve at once.
        @jax.checkpoint
        def visit(old: Progress, inputs: tuple) -> tuple[Progress, Filtered]:
            (target, observed), okay = inputs, old.result == RESULTS.successful
            moves = okay & (jnp.abs(target - old.t) > 4 * slack(old.t, request.t0))
            new = self._predict_if(moves, old, target)
            result = RESULTS.where(okay, new.result, old.result)
            reached = result == RESULTS.successful
            t = jnp.where(moves & reached, target, old.t)
            state = self._predicted(old.state, new)

            numbers = self._numbers(state)
            gap = jnp.where(reached, target - t, 0).astype(new.y.dtype)
            nudge = gap * finite_part(slope(self._field(numbers), t, new.y))
            seen = matmul(observed.matrix[..., rows], nudge[None, :, None])
            observed = dataclasses.replace(
                observed,
                residual=observed.residual - seen,
                noise_std=_resolved(observed, state),
                present=observed.present & reached,
            )
            update = observe(state, observed, state.mean.shape[1])
            stats = jax.tree.map(jnp.add, old.stats, new.stats)
            done = jax.lax.stop_gradient((t - request.t0) / (request.t1 - request.t0))
            shown = meter.step(old.meter, finite_part(done))
            progress = Progress(t, update.filtered, result, stats, shown)
            return progress, Filtered(update, nudge, reached)

        start = Progress(
            request.t0, state, RESULTS.successful, _no_steps(), meter.init()
        )
        inputs = (ts, dataclasses.replace(data, matrix=matrix))
        progress, filtered = jax.lax.scan(visit, start, inputs)
        meter.close(progress.meter)
        return progress, filtered

    def means(self, filtered: Filtered) -> Float[Array, "times size"]:
        """Of `y`, given the data up to each time."""
        return filtered.updates.filtered.mean[:, 0, self._rows, 0]

    def smooth(
        self,
        filtered: Filtered,
        ts: Float[Array, " saved"],
        kept: Int[Array, " saved"] | None,
    ) -> ConditionedPosterior:
        """At the times with the increasing indices `kept`, or else at all."""
        backward, rows = filtered.updates.backward, self._rows
        last = take(filtered.updates.filtered, -1)
        # The last whitened state is shared by all times, since the inputs are in it.
        # So each mean gains a column for each of its entries.
        identity = Gaussian.standard(last.mean).factor
        means = jnp.pad(backward.noise.mean, [(0, 0)] * 3 + [(0, identity.shape[-1])])
        backward = eqx.tree_at(lambda x: x.noise.mean, backward, means)
        end = jax.tree.map(jnp.zeros_like, take(backward, 0))
        shared = jnp.pad(identity, [(0, 0), (0, 0), (1, 0)])
        end = Conditional(end.gain, Gaussian(shared, end.noise.factor))
        links = links_of(backward, end, reverse=False)
        if kept is not None:
            is_kept = jnp.zeros(len(means), bool).at[kept].set(True)
            links, filtered = take((joined(links, is_kept), filtered), kept)
        chain, states = centred(links, reverse=True)

        readout = filtered.updates.filtered.factor[:, :, rows]
        shift, shared = jnp.split(matmul(readout, states.mean)[:, 0], [1], axis=-1)
        inputs = self.sources.inputs()
        sources = jax.tree.map(lambda x: jnp.delete(x, rows, axis=1), last)
        return ConditionedPosterior(
            ts=jnp.where(filtered.reached, ts, jnp.inf),
            _mean=self.means(filtered) + filtered.nudges + shift[..., 0],
            _known=filtered.reached,
            _deviation=Process(
                shared,
                readout,
                matmul(readout, states.factor),
                chain,
                self._flattening.size,
            ),
            _flattening=self._flattening,
            _inputs=inputs and inputs.given(sources),
        )

    @property
    def _flattening(self) -> Flattening:
        return Flattening.of(self.request.y0)

    @property
    def _propagation(self) -> AbstractPropagation:
        count = _POINTS * self._rows.stop
        return self.propagation or CubaturePropagation(num_points=count)

    def _field(self, numbers: Float[Array, " numbers"]) -> Any:
        request = dataclasses.replace(self.request, args=self.sources.args.at(numbers))
        return flat_field(self.solver, request)

    @property
    def _rows(self) -> slice:
        """Those of `y` in the filter's state."""
        count = len(self.sources.args.mean)
        return slice(count, count + self._flattening.size)

    def _numbers(self, state: Gaussian) -> Float[Array, " numbers"]:
        """The mean of the uncertain numbers in `args`."""
        args = self.sources.args
        return args.mean + matvec(args.factor, state.mean[0, : self._rows.start, 0])

    def _start(self) -> Gaussian:
        size, first = self._flattening.size, self._rows.start
        factor = self.sources.factor
        y0, count = self._flattening.ravel(self.request.y0)[0], factor.shape[1]

        def start(point: Array) -> Array:
            return consistent(self._field(point[size:]), self.request.t0, point[:size])

        y, push = jax.linearize(start, jnp.concatenate([y0, self.sources.args.mean]))
        rows = jnp.pad(jax.vmap(push)(factor.T).T, [(0, 0), (0, size + 1)])
        own = jnp.eye(count + size + 1, dtype=y.dtype)
        factor = jnp.concatenate([own[:first], rows, own[first:count], own[-1:]])
        mean = jnp.pad(y, (first, count + 1 - first))
        return Gaussian(mean[None, :, None], factor[None])

    def _predict_if(self, moves: Array, old: Progress, target: Scalar) -> _Prediction:
        """Where that fails, `y` stays as it is."""
        size, request = self._flattening.size, self.request
        y, factor = old.state.mean[0, self._rows, 0], old.state.factor[0, self._rows]
        nothing = jnp.zeros((size, size), y.dtype)
        stays = _Prediction(y, factor, nothing, RESULTS.successful, _no_steps())
        # Under `vmap` all members solve, and a span of zero has no derivative.
        short = jnp.finfo(target.dtype).eps ** 0.5 * (request.t1 - request.t0)
        end = jnp.where(moves, target, old.t + short)
        new = replace_where(moves, lambda: self._predict(old.state, old.t, end), stays)
        failed = dataclasses.replace(stays, result=new.result, stats=new.stats)
        return select(new.result == RESULTS.successful, new, failed)

    def _predict(self, state: Gaussian, t0: Scalar, t1: Scalar) -> _Prediction:
        flattening, args = self._flattening, self.sources.args
        mean, factor, rows = state.mean[0], state.factor[0], self._rows
        numbers, size = self._numbers(state), flattening.size
        request = dataclasses.replace(
            between(self.request, t0, t1),
            y0=flattening.unravel(mean[rows].T),
            args=args.at(numbers),
        )
        solution, (posterior,) = solve_with_error_bars(self.solver, request)
        if not isinstance(posterior, AbstractGaussianPosterior):
            raise TypeError(
                "`assimilate` needs a Gaussian posterior, and `solver` gives an "
                f"`{type(posterior).__name__}`. Use a filter or a deterministic solver."
            )
        ys = flatten_series(posterior.mean, flattening.dtype)
        flow = flow_of(self.solver, request, solution, posterior.ts, ys, args, numbers)
        seen = factor[:, : rows.stop]
        inputs = jnp.concatenate([seen[rows], matmul(args.factor, seen[: rows.start])])
        spread = take(self._propagation.spread(flow, inputs), 0)
        carried, rest = jnp.split(spread.columns, [rows.stop], axis=1)
        carried = jnp.pad(carried, [(0, 0), (0, len(factor) - rows.stop)])

        process = posterior._process()
        error = jnp.sum(process.shared[0], axis=1)
        y = ys[0] + error * mean[-1, 0] + (0 if spread.shift is None else spread.shift)
        noise = jnp.concatenate([process.dense(process.factor)[0], rest], axis=1)
        known = spread.known & posterior._has_band()[0]
        return _Prediction(
            y=y,
            carried=carried + error[:, None] * factor[-1:],
            noise=noise if noise.shape[1] == size else triangularise(noise),
            result=fail_if(~known, RESULTS.nonfinite, solution.result),
            stats={
                name: jnp.asarray(solution.stats[name], jnp.int32) for name in _STATS
            },
        )

    def _predicted(self, state: Gaussian, new: _Prediction) -> Gaussian:
        factor = jnp.pad(state.factor, [(0, 0), (0, 0), (0, len(new.y))])
        factor = factor.at[0, self._rows].set(jnp.hstack([new.carried, new.noise]))
        return Gaussian(state.mean.at[0, self._rows, 0].set(new.y), factor)


def _resolved(observed: Observations, state: Gaussian) -> Float[Array, "1 m"]:
    """A noise that the update does not lose in the rounding of the prediction."""
    width = jax.lax.stop_gradient(norm(matmul(observed.matrix, state.factor)))
    noise_std = jnp.where(observed.present, observed.noise_std, 0)
    return hypot(noise_std, _ROUNDINGS * jnp.finfo(width.dtype).eps * width)


def _no_steps() -> dict[str, Int[Array, ""]]:
    return {name: jnp.zeros((), jnp.int32) for name in _STATS}
