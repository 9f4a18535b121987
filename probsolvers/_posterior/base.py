import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.caller import Mode
from .._adapter.carrier import AbstractCarrier, deviations, with_deviations
from .._adapter.flattening import Flattening
from .._adapter.recording import RecordingSteps
from .._adapter.results import ScaleCheck
from .._adapter.start import without_nan
from .._checks import check_count, check_integer
from .._linalg import finite_part
from .._tracing import all_finite, take
from .._types import Scalar


class AbstractPosterior(eqx.Module):
    """A distribution over the solution at the times `ts`.

    Every value at a time that the solve did not reach is `inf`, as in Diffrax.
    """

    ts: eqx.AbstractVar[Float[Array, " times"]]

    @property
    @abc.abstractmethod
    def mean(self) -> PyTree:
        """The mean, as a pytree like the state with a leading time axis."""

    @property
    @abc.abstractmethod
    def std(self) -> PyTree:
        """The standard deviation, shaped like `mean`, and always real."""

    @property
    @abc.abstractmethod
    def cov(self) -> Float[Array, "times size size"]:
        """The covariance of the flattened state at each time, computed on demand."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        """Whole trajectories, shaped like `mean` with `shape` as leading axes."""

    def log_marginal(
        self,
        log_density: Callable[[PyTree], Scalar],
        *,
        key: PRNGKeyArray,
        num_samples: int = 32,
    ) -> Scalar:
        """The log likelihood of data that need not be Gaussian, such as counts.

        It is log E[exp(`log_density(trajectory)`)], estimated from samples, through
        which gradients pass. It is too low if few of them come near the data.

        **Arguments:**

        - `log_density`: from a trajectory, shaped like `mean`, to one number. If the
            trajectory holds `inf` and that is NaN, it counts as `-inf`.
        - `key`, `num_samples`: for the samples. An ensemble uses each member once.
        """
        if not callable(log_density):
            raise TypeError(
                f"`log_density` must be a function of the states, got {log_density!r}."
            )
        check_count("num_samples", num_samples)
        samples = self._equally_likely(key, num_samples)
        values = jax.vmap(log_density)(samples)
        if not eqx.is_array(values) or values.ndim != 1:
            raise ValueError(
                "`log_density` must return one number. Sum over the times and the "
                "components."
            )
        values = eqx.error_if(
            values,
            jnp.isnan(values) & jax.vmap(all_finite)(samples),
            "`log_density` is NaN for a finite trajectory. A Gaussian sample may leave "
            "its domain: clip a rate to a positive number, or solve for its logarithm.",
        )
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        return jax.nn.logsumexp(values) - math.log(len(values))

    def _equally_likely(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self.sample(key, (count,))

    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        """A few rows and columns of `cov`."""
        indices = np.array(components)
        return self.cov[:, indices[:, None], indices[None]]


def sample_shape(shape: object) -> tuple[int, ...]:
    """The `shape` of `sample`, checked. One size stands for a tuple of it."""
    sizes = (shape,) if isinstance(shape, int) else shape
    if isinstance(sizes, tuple | list):
        if all(isinstance(size, int) and size >= 0 for size in sizes):
            return tuple(sizes)
    raise ValueError(f"`shape` must be a tuple of sizes, as in (10,), got {shape!r}.")


def check_num_samples(num_samples: Any) -> None:
    check_integer("num_samples", num_samples)
    if num_samples < 2:
        raise ValueError(
            f"`num_samples` must be at least 2 to give a spread, got {num_samples}. "
            "For one trajectory, use `diffrax.diffeqsolve`."
        )


@dataclasses.dataclass(frozen=True)
class SolveRequest:
    """The arguments of `probsolve`, with times and state in their final dtypes.

    It has the fields `terms`, `t0`, `t1`, `dt0`, `y0`, `args`, `saveat`,
    `stepsize_controller`, `event` and `solver_state`. `options` has the rest.
    """

    terms: PyTree[diffrax.AbstractTerm]
    t0: Scalar
    t1: Scalar
    dt0: Scalar | None
    y0: PyTree
    args: Any
    saveat: diffrax.SaveAt
    stepsize_controller: diffrax.AbstractStepSizeController
    event: diffrax.Event | None
    solver_state: PyTree | None
    # Keywords that go to `diffeqsolve` as they are.
    options: dict[str, Any]
    # Only an `AbstractRandomisedSolver` is ever given one.
    num_samples: int | None = None
    # `t0`, `t1` and `dt0`, if they are Python numbers. Diffrax checks those as it
    # traces, and arrays by a callback, which `jax.export` refuses.
    _numbers: tuple[Any, Any, Any] | None = None
    # What stands in for `diffrax.diffeqsolve`.
    _solve: Callable[..., diffrax.Solution] | None = None
    # Whether a reference solve will follow, and needs `RecordingSteps`.
    _records_steps: bool = False
    # The length of the user's whole span, if this is a part of it.
    _span: Scalar | None = None

    def diffeqsolve(self, solver: diffrax.AbstractSolver, **changes: Any) -> Any:
        """`diffrax.diffeqsolve` with these arguments but for the `changes`.

        It never throws.
        """
        t0, t1, dt0 = self._numbers or (self.t0, self.t1, self.dt0)
        arguments = dict(
            t0=t0,
            t1=t1,
            dt0=dt0,
            terms=self.terms,
            y0=self.y0,
            args=self.args,
            saveat=self.saveat,
            stepsize_controller=self.stepsize_controller,
            event=self.event,
            solver_state=self.solver_state,
        )
        options: dict[str, Any] = arguments | self.options | changes
        if options.get("made_jump") is True:
            # On fixed steps, Diffrax would pass Python's value to every step.
            options["made_jump"] = jnp.asarray(True)
        if self._records_steps and options["saveat"].subs:
            options["adjoint"] = RecordingSteps(options["adjoint"])
        if self.is_adaptive:
            options["y0"] = without_nan(options["y0"])
        solve = self._solve or diffrax.diffeqsolve
        return solve(solver=solver, throw=False, **options)

    def saving(self, subs: PyTree[diffrax.SubSaveAt]) -> "SolveRequest":
        """With these in the place of `saveat.subs`."""
        saveat = eqx.tree_at(
            lambda x: x.subs, self.saveat, subs, is_leaf=lambda x: x is None
        )
        return dataclasses.replace(self, saveat=saveat)

    def restarting(self) -> "SolveRequest":
        """For a `y0` that is not where the `solver_state` ended."""
        return dataclasses.replace(self, options=self.options | dict(made_jump=True))

    @property
    def direction(self) -> Scalar:
        return jnp.where(self.t0 < self.t1, 1, -1).astype(self.t0.dtype)

    @property
    def is_adaptive(self) -> bool:
        return Mode.of(self.stepsize_controller).is_adaptive


class ProbabilisticSolution(diffrax.Solution):
    """A `diffrax.Solution` whose `ys` is the mean of its `posterior`.

    With `SaveAt(subs=...)`, `posterior` is a pytree of posteriors like `subs`.
    """

    posterior: Any
    # Which of the posteriors holds the end of the solve.
    _with_end: int | None = eqx.field(default=None, static=True, kw_only=True)

    @classmethod
    def of(cls, solution: diffrax.Solution, posterior: Any) -> "ProbabilisticSolution":
        fields = {
            name: getattr(solution, name) for name in solution.__dataclass_fields__
        }
        return cls(**fields, posterior=posterior)


class StateWithError(AbstractCarrier):
    """The `solver_state` of a solve whose error is estimated, so that it can resume."""

    solver_state: PyTree
    # Where the solve ended: the exact solution less the flattened state, or `inf`.
    error: Float[Array, " size"]
    # y' there, if an event may have ended the solve. A filter's posterior has its own.
    slope: Float[Array, " size"] | None = None

    def unknown_after(self, solver_state: PyTree) -> "StateWithError":
        return StateWithError(solver_state, jnp.full_like(self.error, jnp.inf))

    def deviations(self, flattening: Flattening) -> Float[Array, "k size"]:
        inner = deviations(self.solver_state, flattening)
        return jnp.concatenate([finite_part(self.error)[None], inner])

    def with_deviations(
        self, rows: Float[Array, "k size"], flattening: Flattening
    ) -> "StateWithError":
        error = jnp.where(all_finite((self.error, rows[0])), rows[0], jnp.inf)
        state = with_deviations(self.solver_state, rows[1:], flattening)
        return StateWithError(state, error, self.slope)


def at_end(ts: Float[Array, " times"], series: PyTree) -> PyTree:
    """The entry at the last time that was reached."""
    return take(series, jnp.maximum(jnp.sum(jnp.isfinite(ts)) - 1, 0))


def is_last(ts: Float[Array, " times"]) -> Bool[Array, " times"]:
    """Which time is the last that was reached."""
    return jnp.arange(len(ts)) == jnp.sum(jnp.isfinite(ts)) - 1


def is_subsaveat(node: object) -> bool:
    return isinstance(node, diffrax.SubSaveAt)


class AbstractProbabilisticSolver(diffrax.AbstractSolver):
    """A solver with a posterior of its own, which `probsolve` asks it for."""

    @abc.abstractmethod
    def solve_with_posterior(
        self, request: SolveRequest
    ) -> tuple[diffrax.Solution, PyTree]:
        """The solution, and an `AbstractPosterior` for each of `request.saveat.subs`.

        It must not raise for a failed solve. `probsolve` does that, and fills in the
        solution's `ys` from the posteriors.
        """

    def check_scale(self) -> ScaleCheck | None:
        """A flag and a message, if a traced or trained parameter can be invalid.

        Where the flag is set, `probsolve` fails with that message.
        """
        return None


class AbstractRandomisedSolver(AbstractProbabilisticSolver):
    """A solver whose posterior is an ensemble, so that `num_samples` applies to it."""
