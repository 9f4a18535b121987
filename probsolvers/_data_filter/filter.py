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
from .._dependence import Dependence
from .._error_bars import solve_with_error_bars
from .._gaussian import Conditional, Gaussian
from .._linalg import finite_part, hypot, identity, matmul, matvec, norm, triangularise
from .._posterior.base import SolveRequest
from .._posterior.chain import Observations, Update, centred, joined, links_of, observe
from .._posterior.data import Measured
from .._posterior.joint import AbstractGaussianPosterior, ConditionedPosterior
from .._posterior.observable import Observable
from .._posterior.process import Process
from .._reference_choice import flat_field
from .._tracing import replace_where, select, take
from .._types import Flag, Scalar
from .._uncertain_solve import dependence_of, flow_of
from .._uncertainty.inputs import Sources
from .._uncertainty.propagation import AbstractPropagation, CubaturePropagation
from .path import Path, linearised, loosening, spread_along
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
    # As for `loosening`.
    surprise: Scalar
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
    # What the data are of, unless that is `y`.
    observable: Observable | None

    def run(
        self, ts: Float[Array, " times"], data: Measured, path: Path | None
    ) -> tuple[Progress, Filtered]:
        """One pass. Without a `path`, it is the only one."""
        meter, request = self.request.options["progress_meter"], self.request

        # Or reverse mode would keep the checkpoints of every solve at once.
        @jax.checkpoint
        def visit(old: Progress, inputs: tuple) -> tuple[Progress, Filtered]:
            (target, measured, along), okay = inputs, old.result == RESULTS.successful
            moves = okay & (jnp.abs(target - old.t) > 4 * slack(old.t, request.t0))
            new = self._predict_if(moves, old, target, along)
            result = RESULTS.where(okay, new.result, old.result)
            t = jnp.where(moves & (result == RESULTS.successful), target, old.t)
            state = self._predicted(old.state, new)

            gap = jnp.where(result == RESULTS.successful, target - t, 0)
            rate = slope(self._field(self._numbers(self._z(state))), t, new.y)
            nudge = gap.astype(new.y.dtype) * finite_part(rate)
            observed, lost = self._observed(measured, state, target, nudge, along)
            result = fail_if(lost, RESULTS.nonfinite, result)
            reached = result == RESULTS.successful
            observed = dataclasses.replace(observed, present=observed.present & reached)
            surprise = old.surprise
            if along is not None:
                noise, surprise = loosening(observed, state, self._rows, surprise)
                noise = jnp.diag(jnp.where(along.is_known, 0, noise))
                noise = triangularise(jnp.hstack([new.noise, noise]))
                new = dataclasses.replace(new, noise=noise)
                state = self._predicted(old.state, new)
            noise_std = _resolved(observed, state)
            observed = dataclasses.replace(observed, noise_std=noise_std)
            update = observe(state, observed, state.mean.shape[1])

            stats = jax.tree.map(jnp.add, old.stats, new.stats)
            done = jax.lax.stop_gradient((t - request.t0) / (request.t1 - request.t0))
            shown = meter.step(old.meter, finite_part(done))
            progress = Progress(t, update.filtered, surprise, result, stats, shown)
            return progress, Filtered(update, nudge, reached)

        state = self._start()
        calm = jnp.zeros((), state.mean.dtype)
        start = Progress(
            request.t0, state, calm, RESULTS.successful, _no_steps(), meter.init()
        )
        progress, filtered = jax.lax.scan(visit, start, (ts, data, path))
        meter.close(progress.meter)
        return progress, filtered

    def first_path(self, count: int) -> Path:
        """For that many times. It is not known, so its values do not count."""
        zeros = jnp.zeros((count, self._flattening.size), self._flattening.dtype)
        path = Path.of(zeros[0], zeros, jnp.zeros(self._rows.start, zeros.dtype))
        return dataclasses.replace(path, is_known=~path.is_known)

    def path_of(
        self, filtered: Filtered, ts: Float[Array, " times"]
    ) -> tuple[Path, Path]:
        """The smoothed means of a pass, and their stds."""
        posterior, start = self.smooth(filtered, ts, None), self._start()
        last = take(filtered.updates.filtered, (-1, 0))
        last = jax.tree.map(lambda x: jnp.delete(x, self._rows, axis=0)[:-1], last)
        embed = start.factor[0, self._rows, : len(last.mean)]
        y0 = start.mean[0, self._rows, 0] + matvec(embed, last.mean[:, 0])
        count = self._rows.start
        means = (y0, posterior._mean - filtered.nudges, last.mean[:count, 0])
        stds = (norm(matmul(embed, last.factor)), posterior._process().std())
        return Path.of(*means), Path.of(*stds, norm(last.factor[:count]))

    @property
    def is_linear(self) -> bool:
        """Whether one pass is exact, or has no input to move."""
        args, observable = self.sources.args, self.observable
        if not args.parts and not self.sources.y0.parts:
            return True
        found, _ = dependence_of(self.solver, self.request, args, args.mean)
        return found <= Dependence.AFFINE and (not observable or observable.is_affine)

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
        ones = Gaussian.standard(last.mean).factor
        means = jnp.pad(backward.noise.mean, [(0, 0)] * 3 + [(0, ones.shape[-1])])
        backward = eqx.tree_at(lambda x: x.noise.mean, backward, means)
        end = jax.tree.map(jnp.zeros_like, take(backward, 0))
        shared = jnp.pad(ones, [(0, 0), (0, 0), (1, 0)])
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

    def _z(self, state: Gaussian) -> Float[Array, " numbers"]:
        """The mean of the standard normals of `args`."""
        return state.mean[0, : self._rows.start, 0]

    def _numbers(self, z: Float[Array, " numbers"]) -> Float[Array, " numbers"]:
        return self.sources.args.mean + matvec(self.sources.args.factor, z)

    def _observed(
        self,
        measured: Measured,
        state: Gaussian,
        t: Scalar,
        nudge: Float[Array, " size"],
        along: Path | None,
    ) -> tuple[Observations, Flag]:
        """The data at one time, and whether `observe` is not finite for one of them."""
        rows, observable = self._rows, self.observable
        y, noise_std = state.mean[0, rows, 0], measured.noise_std
        if observable is None:
            value, valid, matrix = y + nudge, True, identity(len(y), y.dtype)
        else:
            y = y if along is None else jnp.where(along.is_known, along.ends, y)
            factor = state.factor[0, rows]
            value, valid, matrix, missed = linearised(observable, t, y + nudge, factor)
            if along is not None:
                missed = jnp.where(along.is_known, 0, missed)
            noise_std = hypot(noise_std, missed)
        residual = measured.values - value + matvec(matrix, y)
        matrix = jnp.pad(
            matrix, [(0, 0), (rows.start, state.mean.shape[1] - rows.stop)]
        )
        found = Observations(matrix, residual[:, None], noise_std, measured.given)
        return take(found, None), jnp.any(measured.given & ~jnp.asarray(valid))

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

    def _predict_if(
        self, moves: Array, old: Progress, target: Scalar, along: Path | None
    ) -> _Prediction:
        """Where that fails, `y` stays as it is."""
        size, request = self._flattening.size, self.request
        y, factor = old.state.mean[0, self._rows, 0], old.state.factor[0, self._rows]
        nothing = jnp.zeros((size, size), y.dtype)
        stays = _Prediction(y, factor, nothing, RESULTS.successful, _no_steps())
        # Under `vmap` all members solve, and a span of zero has no derivative.
        short = jnp.finfo(target.dtype).eps ** 0.5 * (request.t1 - request.t0)
        end = jnp.where(moves, target, old.t + short)
        new = replace_where(
            moves, lambda: self._predict(old.state, old.t, end, along), stays
        )
        failed = dataclasses.replace(stays, result=new.result, stats=new.stats)
        return select(new.result == RESULTS.successful, new, failed)

    def _predict(
        self, state: Gaussian, t0: Scalar, t1: Scalar, along: Path | None
    ) -> _Prediction:
        flattening, args = self._flattening, self.sources.args
        mean, factor, rows = state.mean[0], state.factor[0], self._rows
        start, z, size = mean[rows, 0], self._z(state), flattening.size
        if along is not None:
            start, z = select(along.is_known, (along.starts, along.z), (start, z))
        numbers = self._numbers(z)
        request = dataclasses.replace(
            between(self.request, t0, t1),
            y0=flattening.unravel(start[None]),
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
        if along is None:
            spread = self._propagation.spread(flow, inputs).at(0)
        else:
            offset = jnp.concatenate([mean[rows, 0], self._numbers(self._z(state))])
            moved = (inputs, offset - flow.point, along.is_known)
            spread = spread_along(self._propagation, flow, *moved)
        carried, rest = jnp.split(spread.columns, [rows.stop], axis=1)
        carried = jnp.pad(carried, [(0, 0), (0, len(factor) - rows.stop)])

        process = posterior._process()
        error = jnp.sum(process.shared[0], axis=1)
        y = ys[0] + error * mean[-1, 0] + (0 if spread.shift is None else spread.shift)
        noise = jnp.concatenate([process.dense(process.factor)[0], rest], axis=1)
        if along is not None:
            gap = jnp.where(along.is_known, along.slack * (ys[0] - along.ends), 0)
            noise = jnp.concatenate([noise, jnp.diag(gap)], axis=1)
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
