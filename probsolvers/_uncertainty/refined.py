"""The reference for stiff problems that are too large for a dense Jacobian."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._adapter.field import Field
from .._linalg import at_full_precision, matmul
from .._tracing import closed
from .._types import Scalar
from .method import AbstractMethod, Interval, Proposal, Tolerance, divided_differences

# Diffrax's implicit solvers interpolate by polynomials of at most this many terms.
_NODES = np.array([0, 1, 0.5, 0.15, 0.85])


class Refined(AbstractMethod):
    """The user's own implicit solver, with its linear solver, on shorter steps."""

    # From a step, the state and Newton's tolerances, to the changes in the state at
    # the later `_NODES`, and the local error.
    advance: Callable[[Interval, Array, Array], tuple[Array, Array]]
    order: int = eqx.field(static=True)
    roundings: ClassVar[int] = 16
    # It has only the order of the solve.
    margin: ClassVar[float] = 50

    @classmethod
    def of(
        cls,
        solver: Any,
        terms: PyTree,
        field: Field,
        t0: Scalar,
        y0: Float[Array, " size"],
    ) -> "Refined":
        flattening, args = field.flattening, field.args
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The one loop over the stages that works in both modes of differentiation.
            solver = eqx.tree_at(
                lambda x: x.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
            )

        def advance(step: Interval, y: Array, tolerances: Array) -> tuple[Array, Array]:
            own = eqx.tree_at(
                lambda x: (x.root_finder.rtol, x.root_finder.atol, x.root_finder.norm),
                solver,
                (*tolerances, _max_norm),
            )
            start, end = step.times(_NODES[:2])
            inputs = (terms, start, end, flattening.unravel(y[None]), args)
            _, error, dense_info, _, result = own.step(
                *inputs, own.init(*inputs), False
            )
            path = own.interpolation_cls(t0=start, t1=end, **dense_info)
            times = start + (end - start) * jnp.asarray(_NODES[1:], start.dtype)
            ys = jax.vmap(lambda t: flattening.ravel(path.evaluate(t))[0])(times)
            error = jnp.abs(flattening.ravel(error)[0])
            return ys - y[None], jnp.where(diffrax.is_okay(result), error, jnp.inf)

        inputs = (Interval(t0, t0), y0, jnp.zeros(2, y0.dtype))
        return cls(closed(at_full_precision(advance), *inputs), solver.order(terms))

    @property
    def nodes(self) -> np.ndarray:
        return _NODES

    @property
    def error_order(self) -> int:
        return self.order

    def truncation(
        self, differences: Float[Array, "degree+1 size"]
    ) -> Float[Array, " size"]:
        # The interpolant is of lower order than the step, and mostly cubic. The factors
        # of that term peak at about this.
        return 0.05 * jnp.abs(differences[3])

    def propose(
        self, step: Interval, y: Float[Array, " size"], tolerance: Tolerance
    ) -> Proposal:
        newton = jnp.stack([jnp.min(tolerance.rtol), jnp.min(tolerance.atol)])
        rises, error = self.advance(step, y, newton)
        table = jnp.asarray(divided_differences(_NODES)[1:, 1:], y.dtype)
        differences = jnp.concatenate([y[None], matmul(table, rises)])
        error = jnp.maximum(error, self.truncation(differences))
        scale = tolerance.at(jnp.maximum(jnp.abs(y), jnp.abs(y + rises[0])))
        return Proposal(differences, error / scale)


def _max_norm(tree: PyTree) -> Scalar:
    return jnp.max(jnp.abs(ravel_pytree(tree)[0]))
