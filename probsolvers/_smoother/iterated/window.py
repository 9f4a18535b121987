"""The ODE on one window, and its linearisation along a trajectory."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._filter.filter import Filter
from ..._filter.prediction import Belief
from ..._filter.state import FilterState
from ..._gaussian import Gaussian, ScaledFactor
from ..._grid import SubSteps
from ..._linalg import matmul, powers
from ..._model.observation import ODEObservation
from ..._scan import Schedule
from ..._tracing import map_over_time, select
from ..._types import Scalar
from .layout import Layout
from .linear import LinearWindow


@dataclasses.dataclass(frozen=True)
class Window:
    filter: Filter
    schedule: Schedule
    steps: SubSteps
    layout: Layout
    y: Float[Array, "order d"]
    state: FilterState

    @property
    def start(self) -> Float[Array, "n d"]:
        return self.state.belief(self.y).mean()

    @property
    def growth(self) -> Float[Array, "n n"]:
        """What the prior's mean adds to the Taylor coefficients in one step."""
        order, dt = self.filter.num_derivatives, self.state.dt
        transition, _ = self.filter.prior.discretise(order, dt)
        return transition - jnp.eye(order + 1, dtype=dt.dtype)

    def first(self, count: Int[Array, ""]) -> "Window":
        steps, layout = self.steps.first(count), self.layout.first(count)
        return dataclasses.replace(self, steps=steps, layout=layout)

    def constant_guess(self) -> Float[Array, "k+1 n d"]:
        flat = jnp.pad(self.y[:1], [(0, len(self.start) - 1), (0, 0)])
        guess = jnp.broadcast_to(flat, (len(self.steps.lengths), *flat.shape))
        return jnp.concatenate([self.start[None], guess])[self.layout.nodes]

    def in_units_of_y(
        self, coefficients: Float[Array, "k rows d"], dts: Float[Array, " k"]
    ) -> Float[Array, "k order d"]:
        order = len(self.y)
        units = jax.vmap(lambda dt: powers(dt, order))(dts)
        return coefficients[:, :order] / units[..., None]

    def belief(self, mean: Float[Array, "n d"], covariance: ScaledFactor) -> Belief:
        """At the last node."""
        dts = self.layout.dts[-1:]
        (y,) = self.in_units_of_y(mean[None], dts)
        return Belief(y, mean[len(y) :], dts[0], covariance)

    def range_and_size(
        self, means: Float[Array, "k+1 n d"]
    ) -> tuple[Float[Array, "order d"], Float[Array, "order d"]]:
        ys = self.in_units_of_y(means, self.layout.dts)
        return jnp.ptp(ys, axis=0), jnp.max(jnp.abs(ys), axis=0)

    def observation(
        self, t: Scalar, coefficients: Float[Array, "n d"], dt: Scalar
    ) -> ODEObservation:
        """The ODE, linearised at a point, as a condition on the deviation from it."""
        (y,) = self.in_units_of_y(coefficients[None], dt[None])
        return self.filter.equation.linearise(t, y, coefficients, dt)

    def linearise(
        self,
        reference: Float[Array, "k+1 n d"],
        shifts: Float[Array, "k order d"] | None = None,
    ) -> LinearWindow:
        """At the reference, with its lowest rows moved by `shifts`."""
        points, shard = reference[1:], self.schedule.shard
        if shifts is not None:
            shifts = jnp.pad(
                shifts, [(0, 0), (0, len(self.start) - len(self.y)), (0, 0)]
            )
            points = points + shifts
        series = shard((self.steps.times[1:], points, self.layout.dts[1:]))
        observations = map_over_time(self.observation, *series)
        if shifts is not None:
            observations = recentre(observations, -shifts)
        return self.assemble(reference, observations)

    def assemble(
        self, reference: Float[Array, "k+1 n d"], observations: ODEObservation
    ) -> LinearWindow:
        layout, size = self.layout, reference.shape[1]
        before = reference[:-1] * layout.ratios(size)[..., None]
        # In this order, `y` itself cancels exactly.
        offsets = matmul(self.growth[None], before) + (before - reference[1:])

        parts = (offsets, observations)
        parts = jax.vmap(select)(
            layout.active, parts, jax.tree.map(jnp.zeros_like, parts)
        )
        start = self.filter.blocks.pack(self.start - reference[0])
        return LinearWindow(
            layout, Gaussian(start, self.state.covariance.factor), *parts
        )


def recentre(
    observations: ODEObservation, centres: Float[Array, "k n d"]
) -> ODEObservation:
    """The same conditions, on the deviations from `centres`."""
    columns = centres.reshape(len(centres), 1, -1, 1)
    residual = observations.residual - jax.vmap(ODEObservation.observed)(
        observations, columns
    )
    return eqx.tree_at(lambda x: x.residual, observations, residual)
