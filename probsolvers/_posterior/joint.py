"""Posteriors that are jointly Gaussian over their times, and so can take data."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._adapter.uncertain import Uncertain
from .._checks import check_count
from .._linalg import identity
from .._types import Flag, Scalar
from .base import sample_shape
from .data import Measured, traced_numbers
from .history import History
from .inputs import Inputs
from .laplace import LinearProblem, Model, Regression, Solved, at_mode
from .mapped import AbstractStatePosterior
from .observable import Observable, Observe, observed
from .process import Process

T = TypeVar("T")
# `max_iterations`, as an array so that a new one compiles nothing, or None for zero.
_Limit = Int[ArrayLike, ""] | None

_MAX_ITERATIONS = 100
_LOST = (
    "`data` has a value at a time that the solve did not reach, whose `std` is `inf`, "
    "or at which `observe` is not finite. Mark it as missing, with NaN, or move the "
    "prior."
)
_NO_MODE = (
    "The search for the inputs' mode did not converge. Tighten the solve's tolerance, "
    "check that `noise_std` is not far too small, move the prior towards the data, "
    "raise `max_iterations`, or for a chaotic ODE use `assimilate`. `throw=False` "
    "gives a likelihood of `-inf` and a band of `inf` instead."
)
_ESCAPED = (
    "The ODE must be solved again, but one of its functions closes over an array from "
    "a `jit`, `vmap` or `grad` that has ended. Pass that array in `args`, or use the "
    "posterior inside that transformation."
)


class _Linearised(eqx.Module):
    """A posterior and new data, as a linear problem."""

    regression: Regression
    solved: Solved
    inputs: Inputs | None
    # With the new data, if the result can be linearised anew.
    history: History | None
    # The regression's log likelihood, plus this, is that of the new data.
    offset: Scalar | float
    has_mode: Flag | bool


class AbstractGaussianPosterior(AbstractStatePosterior):
    """A posterior that is jointly Gaussian over its times, and so has a likelihood."""

    _history: History | None = eqx.field(default=None, kw_only=True)
    # That of the solve, if it has uncertain inputs.
    _throw: bool = eqx.field(default=True, static=True, kw_only=True)

    @abc.abstractmethod
    def _mean_rows(self) -> Float[Array, "times order d"]:
        """The mean, finite at every time."""

    @abc.abstractmethod
    def _has_band(self) -> Bool[Array, " times"]:
        """Where the std is finite."""

    @abc.abstractmethod
    def _process(self) -> Process:
        """The deviation from the mean, finite at every time."""

    @property
    def inputs(self) -> Uncertain:
        """The joint distribution of the `Uncertain` inputs.

        Its `mean` and `std` are like the pair `(y0, args)`, with `None` in the place of
        what is certain.
        """
        self._check_unbatched()
        if self._inputs is None:
            raise AttributeError(
                "A posterior has `inputs` only if `y0` or `args` holds an `Uncertain`."
            )
        return self._inputs.as_uncertain()

    def log_likelihood(
        self,
        data: PyTree,
        *,
        noise_std: PyTree,
        observe: Observe = None,
        max_iterations: int = _MAX_ITERATIONS,
        throw: bool | None = None,
    ) -> Scalar:
        """The log marginal likelihood of noisy data at `ts`, summed over all of them.

        With `Uncertain` inputs it solves the ODE again, up to their mode given the
        data, and is Laplace's approximation there.

        **Arguments:**

        - `data`: shaped like `mean`, or like `jax.vmap(observe)(mean)`. NaN means
            missing. Data at a time that the solve did not reach, or at which it could
            not estimate its error, give `-inf`.
        - `noise_std`: the standard deviation of the Gaussian noise on the data. It is a
            number, or a pytree whose leaves broadcast to those of `data`. On complex
            data, the two parts each have half of its variance.
        - `observe`: any function of the state. It makes the cost cubic in the state
            size, so mark unobserved components with NaN if the state is large. For a
            function of the time or of `args`, use `map`.
        - `max_iterations`: the most solves in the search for the mode. Zero keeps this
            posterior's own linearisation, which holds only close to its mean.
        - `throw`: whether a search that fails raises, or gives `-inf`. The default is
            that of the solve.
        """
        inputs = (data, noise_std, observe, max_iterations, throw)
        return self._with_data(self._log_likelihood, *inputs)

    def condition(
        self,
        data: PyTree,
        *,
        noise_std: PyTree,
        observe: Observe = None,
        max_iterations: int = _MAX_ITERATIONS,
        throw: bool | None = None,
    ) -> "ConditionedPosterior":
        """The posterior given noisy data at `ts`. Times after the data are a forecast.

        With `Uncertain` inputs, its `inputs` are their fit: the mode that the search
        reaches from the prior's mean, and Laplace's covariance there.

        The arguments are those of `log_likelihood`. Where that gives `-inf`, this
        raises, or without `throw` gives a band of `inf`.
        """
        inputs = (data, noise_std, observe, max_iterations, throw)
        return self._with_data(self._condition, *inputs)

    def _with_data(
        self,
        method: Callable[..., T],
        data: PyTree,
        noise_std: PyTree,
        observe: Observe,
        max_iterations: int,
        throw: bool | None,
    ) -> T:
        check_count("max_iterations", max_iterations, least=0)
        limit = np.asarray(max_iterations, np.int32) if max_iterations else None
        throw = self._throw if throw is None else throw
        try:
            return method(data, traced_numbers(noise_std), observe, limit, throw)
        except jax.errors.UnexpectedTracerError as error:
            raise ValueError(_ESCAPED) from error

    @eqx.filter_jit
    def _log_likelihood(
        self,
        data: PyTree,
        noise_std: PyTree,
        observe: Observe,
        limit: _Limit,
        throw: bool,
    ) -> Scalar:
        linear = self._linearise(data, noise_std, observe, limit)
        regression = linear.regression
        value = regression.process.log_likelihood(regression.data) + linear.offset
        if throw and linear.history is not None:
            value = eqx.error_if(value, ~(linear.has_mode | regression.lost), _NO_MODE)
        return jnp.where(linear.has_mode & ~regression.lost, value, -jnp.inf)

    @eqx.filter_jit
    def _condition(
        self,
        data: PyTree,
        noise_std: PyTree,
        observe: Observe,
        limit: _Limit,
        throw: bool,
    ) -> "ConditionedPosterior":
        linear = self._linearise(data, noise_std, observe, limit)
        regression = linear.regression
        given, is_valid = regression.data, linear.has_mode & ~regression.lost
        if throw:
            index = jnp.where(regression.lost, 0, 1)
            given = eqx.branched_error_if(given, ~is_valid, index, [_LOST, _NO_MODE])
        shift, process, sources, value = regression.process.condition(given)
        inputs, history = linear.inputs and linear.inputs.given(sources), linear.history
        if inputs is not None:
            factor = jnp.where(is_valid, inputs.factor, jnp.inf)
            inputs = dataclasses.replace(inputs, factor=factor)
        return ConditionedPosterior(
            ts=linear.solved.ts,
            _mean=regression.mean + shift,
            _known=linear.solved.known & is_valid,
            _deviation=process,
            _flattening=self._flattening,
            _inputs=inputs,
            _args=self._args,
            _crossing=regression.crossing and regression.crossing.given(sources),
            _history=history and history.scored(jnp.where(is_valid, value, jnp.inf)),
            _throw=self._throw,
        )

    def _linearise(
        self, data: PyTree, noise_std: PyTree, observe: Observe, limit: _Limit
    ) -> _Linearised:
        fn, dtype = observed(observe), self._flattening.dtype
        measured = Measured.of(data, noise_std, self._shapes_of(fn), dtype)
        history = self._to_solve_again() if limit is not None else None
        if history is None or limit is None:
            observable = None if fn is None else self._observable([fn], self._inputs)
            model, solved = self._as_model()
            is_linear = observable is None or observable.is_affine
            if is_linear or limit is None or len(model.mean) == 0:
                found = Regression.of(solved, model.factor, None, measured, observable)
                return _Linearised(found, solved, self._inputs, None, 0.0, True)
            history = History.of(model, self._inputs)

        history, offset = history.with_data(fn, measured)
        fns, model, measured = history.fns.value, history.model, history.joined
        observable = None if fns == [None] else self._observable(fns, history.inputs)
        z, solved, has_mode = at_mode(model, measured, observable, limit)
        found = Regression.of(solved, model.factor, z, measured, observable)
        found = found.from_zero(z)
        return _Linearised(found, solved, history.inputs, history, offset, has_mode)

    def _to_solve_again(self) -> History | None:
        return self._history

    def _num_inputs(self) -> int:
        """How many of the sources are theirs."""
        return 0 if self._inputs is None else self._inputs.factor.shape[1]

    def _as_model(self) -> tuple[Model, Solved]:
        """As a linear function of the inputs' standard normals, and its value at 0."""
        process, count = self._process(), self._num_inputs()
        tangents, shared = jnp.split(process.shared, [count], axis=-1)
        solved = Solved(
            ts=self.ts,
            mean=self._mean_rows().reshape(len(self.ts), -1),
            process=dataclasses.replace(process, shared=shared),
            tangents=tangents,
            known=self._has_band(),
            crossing=self._crossing and self._crossing.with_sources(count),
        )
        mean, factor = jnp.zeros(count, shared.dtype), identity(count, shared.dtype)
        return Model(LinearProblem(solved), mean, factor), solved

    def _through(
        self, observable: Observable, flattening: Flattening
    ) -> AbstractStatePosterior:
        mean = self._mean_rows().reshape(len(self.ts), -1)
        process, crossing = self._process(), self._crossing
        delays = crossing and crossing.by_sources(process.shared.shape[-1])
        point = (self.ts, mean, self._has_band())
        values, valid, linear = observable.linearise(*point, delays=delays)
        process, known = process.mapped(linear), jnp.all(valid, axis=1)
        return ConditionedPosterior(
            ts=self.ts,
            _mean=values,
            _known=known,
            _deviation=process,
            _flattening=flattening,
            _inputs=None,
        )

    def _as_state(
        self, rows: Float[Array, "times order d"], known: Bool[Array, " times"]
    ) -> PyTree:
        return self._flattening.unravel(jnp.where(known[:, None, None], rows, jnp.inf))

    def _as_std(self, rows: Float[Array, "times order d"]) -> PyTree:
        known = self._has_band()[:, None, None]
        return self._flattening.unravel_std(jnp.where(known, rows, jnp.inf))


class ConditionedPosterior(AbstractGaussianPosterior):
    """The posterior given data, from `condition` or `assimilate`.

    It can be conditioned again, on further data. That from `assimilate` then keeps its
    linearisation of the ODE, so for data far beyond the first, `assimilate` them all.
    """

    ts: Float[Array, " times"]
    _mean: Float[Array, "times size"]
    _known: Bool[Array, " times"]
    _deviation: Process
    _flattening: Flattening
    _inputs: Inputs | None

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        return self._as_state(self._mean_rows(), self._has_band())

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        return self._as_std(self._process().std()[:, None])

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(tuple(range(self._mean.shape[-1])))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._sample(key, sample_shape(shape))

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> PyTree:
        def one(key: PRNGKeyArray) -> PyTree:
            values = self._mean + self._process().sample(key)
            return self._as_state(values[:, None], self._known)

        samples = jax.vmap(one)(jax.random.split(key, math.prod(shape)))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), samples)

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        cov = self._process().cov(np.array(components))
        return jnp.where(self._known[:, None, None], cov, jnp.inf)

    def _mean_rows(self) -> Float[Array, "times 1 size"]:
        return self._mean[:, None]

    def _has_band(self) -> Bool[Array, " times"]:
        self._check_unbatched()
        return self._known

    def _process(self) -> Process:
        self._check_unbatched()
        return self._deviation
