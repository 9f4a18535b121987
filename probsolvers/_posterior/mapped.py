"""What all of our posteriors have: `map`, and the error of an event's time."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._adapter.caller import map_parts
from .._adapter.flattening import Flattening, flatten_series
from .._adapter.slots import means
from .._adapter.uncertain import Uncertain
from .._checks import check_callable
from .._frozen import Frozen
from .._linalg import finite_part
from .._types import Scalar, UserFunction
from .base import AbstractPosterior, sample_shape
from .crossing import Crossing
from .inputs import Inputs
from .observable import Composed, Observable, Observe, Whole, observed, shapes_of


class AbstractMappablePosterior(AbstractPosterior):
    """The posterior of any solver but one that you have written."""

    _args: Frozen | None = eqx.field(default=None, kw_only=True)
    _crossing: Crossing | None = eqx.field(default=None, kw_only=True)

    @property
    def ts_std(self) -> Float[Array, " times"]:
        """The std of an event's time, from the solver's error and from the inputs.

        It is zero at every other time, and `inf` if the condition is a boolean.
        """
        return self._of_event(lambda crossing: crossing.std)

    @property
    def ts_error(self) -> Float[Array, " times"]:
        """The estimate of an event's exact time less that in `ts`, like `ts_std`."""
        return self._of_event(lambda crossing: crossing.error)

    def map(self, fn: UserFunction) -> "MappedPosterior":
        """The posterior of `fn(t, y, args)`, which returns any pytree of arrays.

        It counts what is `Uncertain` in `args`, such as a scale factor. The solver's
        error and a conditioned band pass through the derivative of `fn`, and an
        ensemble through `fn` itself. After `smooth`, `args` is None.
        """
        check_callable(fn)
        return MappedPosterior(state=self, _fn=Frozen.of(fn))  # pyright: ignore[reportCallIssue]

    def _of_event(self, part: Any) -> Float[Array, " times"]:
        self._check_unbatched()
        if self._crossing is None:
            return jnp.zeros_like(self.ts)
        return self._crossing.series(part(self._crossing)).astype(self.ts.dtype)

    def _check_unbatched(self) -> None:
        if self.ts.ndim != 1:
            raise ValueError(
                "This posterior is a batch, returned by `jax.vmap`. Use it inside the "
                "vmapped function, or as in `jax.vmap(lambda p: p.std)(posterior)`."
            )


class AbstractStatePosterior(AbstractMappablePosterior):
    """The posterior of the state itself."""

    _flattening: eqx.AbstractVar[Flattening]
    _inputs: eqx.AbstractVar[Inputs | None]

    @abc.abstractmethod
    def _through(
        self, observable: Observable, flattening: Flattening
    ) -> "AbstractStatePosterior":
        """That of the `observable`, whose values `flattening` describes."""

    def _observable(
        self, fns: list[UserFunction | None], inputs: Inputs | None
    ) -> Observable:
        t, args = jnp.zeros((), self.ts.dtype), self._args and self._args.value
        return Observable.of(fns, t, self._flattening, args, inputs)

    def _shapes_of(self, fn: UserFunction | None) -> PyTree:
        self._check_unbatched()
        return shapes_of(fn, self.ts, self._flattening, self._args and self._args.value)


def with_args(posteriors: PyTree, args: Any) -> PyTree:
    """Each of ours, with the `args` of its solve."""

    def one(posterior: Any, args: Any) -> Any:
        if not isinstance(posterior, AbstractStatePosterior):
            return posterior
        parts: dict[str, Any] = dict(_args=Frozen.of(args))
        if hasattr(posterior, "numerical"):
            parts["numerical"] = one(posterior.numerical, means(args))  # pyright: ignore[reportAttributeAccessIssue]
        return dataclasses.replace(posterior, **parts)

    if args is None:
        return posteriors
    return map_parts(posteriors, AbstractPosterior, lambda x: one(x, args))


class MappedPosterior(AbstractMappablePosterior):
    """The posterior of a function of the solution, from `map`.

    It has the members of a posterior of the state, for that function's values. Where
    the function is not finite, they are `inf`.
    """

    state: Any
    """The posterior of the state. After `condition`, it is given those data too."""
    _fn: Frozen

    @property
    def ts(self) -> Float[Array, " times"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.state.ts

    @property
    def mean(self) -> PyTree:
        return self._member("mean")

    @property
    def std(self) -> PyTree:
        return self._member("std")

    @property
    def input_std(self) -> PyTree:
        return self._member("input_std")

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._member("cov")

    @property
    def numerical(self) -> "MappedPosterior":
        return MappedPosterior(state=self.state.numerical, _fn=self._fn)  # pyright: ignore[reportCallIssue]

    @property
    def inputs(self) -> Uncertain:
        return self.state.inputs

    @property
    @eqx.filter_jit
    def error(self) -> PyTree:
        """How much the estimated error of the solver's state changes the function."""
        state = getattr(self.state, "numerical", self.state)
        observable, flattening = self._parts(state)
        mean, error = (
            flatten_series(x, flattening.dtype) for x in (state.mean, state.error)
        )
        known = jnp.all(jnp.isfinite(mean + error), axis=1)
        later = self.ts + finite_part(state.ts_error)
        (before, is_valid, _), (after, stays_valid, _) = (
            observable.linearise(ts, jnp.where(known[:, None], ys, 0), known)
            for ts, ys in ((self.ts, mean), (later, mean + error))
        )
        rows = jnp.where(is_valid & stays_valid, after - before, jnp.inf)
        return flattening.unravel(rows[:, None])

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._member("sample", key, sample_shape(shape))

    def map(self, fn: UserFunction) -> "MappedPosterior":
        check_callable(fn)
        return self.state.map(Composed(fn, self._fn.value, is_observe=False))

    def log_likelihood(
        self, data: PyTree, *, observe: Observe = None, **options: Any
    ) -> Scalar:
        fn = Whole(observed(observe, self._fn.value))
        return self.state.log_likelihood(data, observe=fn, **options)

    def condition(
        self, data: PyTree, *, observe: Observe = None, **options: Any
    ) -> "MappedPosterior":
        fn = Whole(observed(observe, self._fn.value))
        given = self.state.condition(data, observe=fn, **options)
        return MappedPosterior(state=given, _fn=self._fn)  # pyright: ignore[reportCallIssue]

    def _of_event(self, part: Any) -> Float[Array, " times"]:
        return self.state._of_event(part)

    def _equally_likely(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self._member("_equally_likely", key, count)

    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        return self._member("_cov_of", components)

    @eqx.filter_jit
    def _member(self, name: str, *arguments: Any) -> Any:
        member = getattr(self.state._through(*self._parts(self.state)), name)
        return member(*arguments) if arguments else member

    def _parts(self, state: AbstractStatePosterior) -> tuple[Observable, Flattening]:
        def one(x: jax.ShapeDtypeStruct) -> Array:
            is_float = jnp.issubdtype(x.dtype, jnp.inexact)
            return jnp.zeros(x.shape[1:], x.dtype if is_float else dtype)

        fn, dtype = self._fn.value, state._flattening.dtype
        flattening = Flattening.of(jax.tree.map(one, state._shapes_of(fn)))
        direction = jnp.ones((), dtype)
        return state._observable([fn], state._inputs), dataclasses.replace(
            flattening, direction=direction
        )
