"""The `Uncertain`s in `y0` and `args`, as one Gaussian vector."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._adapter.carrier import AbstractCarrier, deviations, with_deviations
from .._adapter.flattening import Flattening
from .._adapter.results import ScaleCheck
from .._adapter.slots import Slots
from .._adapter.uncertain import BAD_COV, BAD_STD
from .._posterior.inputs import Inputs
from .._tracing import all_finite


class StateWithInputs(AbstractCarrier):
    """The `solver_state` of a solve with uncertain inputs, so that it can resume."""

    solver_state: PyTree
    # How the end moves with each standard normal of `args`, and with all others.
    by_args: Float[Array, "numbers size"]
    others: Float[Array, "others size"]
    # y' there, if an event may have ended the solve.
    slope: Float[Array, " size"] | None
    # Whether the mean is not where the solver's own trajectory ended.
    is_shifted: bool = eqx.field(static=True)

    @classmethod
    def of(cls, state: PyTree, args: Slots, flattening: Flattening) -> Self:
        """From any `solver_state`, for a solve with these `args`."""
        count = len(args.mean)
        none = jnp.zeros((count, flattening.size), flattening.dtype)
        if not isinstance(state, cls):
            return cls(state, none, none[:0], None, False)
        if len(state.by_args) not in (0, count):
            raise ValueError(
                "`args` must hold the same `Uncertain`s as in the solve before, "
                f"which had {len(state.by_args)} uncertain numbers, got {count}."
            )
        return state if len(state.by_args) else dataclasses.replace(state, by_args=none)

    @property
    def num_rows(self) -> int:
        """How many of its `deviations` are the inputs'."""
        return len(self.by_args) + len(self.others)

    def deviations(self, flattening: Flattening) -> Float[Array, "k size"]:
        inner = deviations(self.solver_state, flattening)
        return jnp.concatenate([self.by_args, self.others, inner])

    def with_deviations(
        self, rows: Float[Array, "k size"], flattening: Flattening
    ) -> Self:
        ends = np.cumsum([len(self.by_args), len(self.others)])
        by_args, others, inner = jnp.split(rows, ends)
        state = with_deviations(self.solver_state, inner, flattening)
        return dataclasses.replace(
            self, solver_state=state, by_args=by_args, others=others
        )


class Sources:
    """The standard normals behind a solve's inputs.

    First come those of `args`, then those of `y0`, and then any that it resumes with.
    """

    def __init__(self, y0: PyTree, args: Any, state: PyTree, flattening: Flattening):
        self.y0, self.args = (Slots(x, flattening.dtype) for x in (y0, args))
        self.carried = StateWithInputs.of(state, self.args, flattening)
        self._flattening = flattening

    @property
    def factor(self) -> Float[Array, "size+numbers sources"]:
        """For the flattened `y0`, above the uncertain numbers in `args`."""
        _, embed = jax.linearize(
            lambda x: self._flattening.ravel(self.y0.at(x))[0], self.y0.mean
        )
        carried, own = self.carried, jax.vmap(embed)(self.y0.factor.T)
        start = jnp.concatenate([carried.by_args, own, carried.others]).T
        return jnp.concatenate([start, self._padded(self.args.factor, 0)])

    def inputs(self) -> Inputs | None:
        y0, args = self.y0, self.args
        if not y0.parts and not args.parts:
            return None
        flattening = Flattening.of((y0.numbers, args.numbers))
        direction = flattening.direction.astype(self._flattening.dtype)
        rows = [self._padded(y0.factor, len(args.mean)), self._padded(args.factor, 0)]
        return Inputs(
            jnp.concatenate([y0.mean, args.mean]),
            jnp.concatenate(rows),
            dataclasses.replace(flattening, direction=direction),
        )

    def checks(self) -> list[ScaleCheck]:
        """For what was traced when its `Uncertain` was made."""
        parts = self.y0.parts + self.args.parts
        return [
            ScaleCheck(~all_finite([x._factor() for x in own]), f"{message}.")
            for message, is_std in ((BAD_STD, True), (BAD_COV, False))
            if (own := [x for x in parts if (x._cov is None) == is_std])
        ]

    def _padded(self, factor: Array, start: int) -> Float[Array, "rows sources"]:
        count = len(self.args.mean) + len(self.y0.mean) + len(self.carried.others)
        return jnp.pad(factor, [(0, 0), (start, count - start - len(factor))])
