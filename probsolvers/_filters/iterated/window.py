"""The ODE on one window, and its linearisation along a trajectory."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._gaussian import Gaussian
from ..._grid import SubSteps
from ..._linalg import matmul, powers
from ..._scan import Schedule
from ..._tracing import map_over_time, select
from ..._types import Scalar
from ..constraint import Constraint
from ..state import FilterState
from ..stepper import Stepper
from .layout import Layout
from .linear import LinearWindow


@dataclasses.dataclass(frozen=True)
class Window:
    stepper: Stepper
    schedule: Schedule
    on_grid: bool
    constant_scale: bool
    steps: SubSteps
    y: Float[Array, "order d"]
    state: FilterState
    layout: Layout = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # Not on first use, which may be inside a loop whose tracers must not escape.
        options = (self.stepper.num_derivatives, self.on_grid, self.constant_scale)
        layout = Layout.of(self.steps.lengths, self.state, *options)
        object.__setattr__(self, "layout", layout)

    @property
    def start(self) -> Float[Array, "n d"]:
        return self.state.coefficients(self.y)

    @property
    def growth(self) -> Float[Array, "n n"]:
        """What the prior's mean adds to the Taylor coefficients in one step."""
        order, dt = self.stepper.num_derivatives, self.state.dt
        transition, _ = self.stepper.prior.discretise(order, dt)
        return transition - jnp.eye(order + 1, dtype=dt.dtype)

    def first(self, count: Int[Array, ""]) -> "Window":
        return dataclasses.replace(self, steps=self.steps.first(count))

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

    def range_and_size(
        self, means: Float[Array, "k+1 n d"]
    ) -> tuple[Float[Array, "order d"], Float[Array, "order d"]]:
        ys = self.in_units_of_y(means, self.layout.dts)
        return jnp.ptp(ys, axis=0), jnp.max(jnp.abs(ys), axis=0)

    def constraint(
        self, t: Scalar, coefficients: Float[Array, "n d"], dt: Scalar
    ) -> Constraint:
        """The ODE, linearised at a point, as a condition on the deviation from it."""
        (y,) = self.in_units_of_y(coefficients[None], dt[None])
        return self.stepper.constraint(t, y, coefficients, dt)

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
        constraints = map_over_time(self.constraint, *series)
        if shifts is not None:
            constraints = recentre(constraints, -shifts)
        return self.assemble(reference, constraints)

    def assemble(
        self, reference: Float[Array, "k+1 n d"], constraints: Constraint
    ) -> LinearWindow:
        layout, size = self.layout, reference.shape[1]
        before = reference[:-1] * layout.ratios(size)[..., None]
        # In this order, `y` itself cancels exactly.
        offsets = matmul(self.growth[None], before) + (before - reference[1:])

        parts = (offsets, constraints)
        parts = jax.vmap(select)(
            layout.active, parts, jax.tree.map(jnp.zeros_like, parts)
        )
        start = self.stepper.blocks.pack(self.start - reference[0])
        return LinearWindow(layout, Gaussian(start, self.state.factor), *parts)


def recentre(constraints: Constraint, centres: Float[Array, "k n d"]) -> Constraint:
    """The same conditions, on the deviations from `centres`."""
    columns = centres.reshape(len(centres), 1, -1, 1)
    defect = constraints.defect - jax.vmap(Constraint.observed)(constraints, columns)
    return eqx.tree_at(lambda x: x.defect, constraints, defect)
