"""An event's time, to first order in the deviation of the state."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._gaussian import Gaussian
from .._linalg import hypot, matmul, matvec, norm, safe_reciprocal, safe_sqrt
from .._types import Flag, Scalar


class Crossing(eqx.Module):
    """A nearby solution meets the event a delay later, and moves on by `slope`."""

    # The saved time that is the event's, if any.
    rows: Bool[Array, " times"]
    slope: Float[Array, " size"]
    # The delay for a deviation of the state, and of the uncertain numbers in `args`.
    by_state: Float[Array, " size"]
    by_args: Float[Array, " numbers"]
    # That of the solve's own trajectory, which the root finder has left.
    offset: Scalar
    # If not, as for a boolean condition, those three are zero.
    is_located: Flag
    # The delay of the exact solution; the std of what that may miss; and the delay for
    # each standard normal of the inputs.
    error: Scalar
    rest: Scalar
    delays: Float[Array, " k"]

    @property
    def std(self) -> Scalar:
        return hypot(hypot(self.error, self.rest), norm(self.delays))

    def series(self, value: Scalar) -> Float[Array, " times"]:
        return jnp.where(self.rows, jnp.where(self.is_located, value, jnp.inf), 0)

    def by_sources(self, count: int) -> Float[Array, "times sources"]:
        """How each time moves with at most `count`: the inputs', then the error's."""
        delays = jnp.append(self.delays, self.error)[:count]
        return jnp.where(self.rows[:, None], delays[None], 0)

    def with_factor(self, factor: Float[Array, "k j"]) -> Self:
        """For inputs that are `factor` times other ones."""
        return dataclasses.replace(self, delays=matmul(self.delays[None], factor)[0])

    def at_event(self, series: Float[Array, "times *shape"]) -> Float[Array, "*shape"]:
        return jnp.where(jnp.any(self.rows), series[jnp.argmax(self.rows)], 0)

    def of_error(
        self, error: Float[Array, "times size"], rest: Float[Array, "times size"]
    ) -> tuple[Self, Float[Array, "times size"], Float[Array, "times size"]]:
        """With the time's error; and a solve's `error` and `rest` at the true event."""
        delay = self.offset + jnp.sum(self.by_state * self.at_event(error))
        own = self.at_event(rest)
        total = norm(self.by_state * own)
        share = self.by_state * own * safe_reciprocal(total)
        others = self.slope * total * safe_sqrt(1 - share**2)
        own = hypot((1 + self.slope * self.by_state) * own, others)
        rows = self.rows[:, None]
        return (
            dataclasses.replace(self, error=delay, rest=total),
            error + jnp.where(rows, (self.slope * delay)[None], 0),
            jnp.where(rows, own[None], rest),
        )

    def of_columns(
        self, columns: Float[Array, "times size k"], moves: Float[Array, "numbers j"]
    ) -> tuple[Self, Float[Array, "times size k"]]:
        """The first of the `columns` come with those `moves` of `args`."""
        moves = jnp.pad(moves, [(0, 0), (0, columns.shape[-1] - moves.shape[-1])])
        delays = matvec(self.at_event(columns).T, self.by_state)
        delays = delays + matvec(moves.T, self.by_args)
        moved = self.slope[:, None] * delays[None]
        columns = columns + jnp.where(self.rows[:, None, None], moved[None], 0)
        return dataclasses.replace(self, delays=delays), columns

    def with_sources(self, count: int) -> Self:
        """With the `delays` of the first `count`. The others join `rest`."""
        delays, others = jnp.split(self.delays, [count])
        return dataclasses.replace(
            self, delays=delays, rest=hypot(self.rest, norm(others))
        )

    def given(self, sources: Gaussian) -> Self:
        return self.with_factor(sources.factor[0, : len(self.delays)])
