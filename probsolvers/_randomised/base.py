import abc
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, UInt32

from .._adapter.caller import Call
from .._adapter.field import is_adjoint
from .._adapter.results import ScaleCheck
from .._posterior.base import AbstractRandomisedSolver, SolveRequest
from .._types import RealLike, Scalar
from .arguments import BAD_SCALE
from .ensemble import solve_ensemble


class AbstractNoisySolver(AbstractRandomisedSolver):
    """A solver that draws noise for each step from its `key`, in proportion to `scale`.

    With no `scale`, the noise is the step's local error times one standard normal. So
    it has no unit, and is as small in each component as that one's error.

    Its state has the last step's `result`, which an event overwrites in Diffrax's.
    """

    # The key's data: `eqx.tree_serialise_leaves` cannot store a typed key.
    key: eqx.AbstractVar[UInt32[Array, " words"]]
    scale: eqx.AbstractVar[Scalar | None]
    key_impl: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _noise_order(self, terms: PyTree) -> int:
        """The `order` of `noise_size`."""

    @abc.abstractmethod
    def _check_fit(self, dt0: RealLike, num_steps: int) -> None:
        """Raise if `fit_scale` cannot use this solver on so many constant steps."""

    def solve_with_posterior(
        self, request: SolveRequest
    ) -> tuple[diffrax.Solution, PyTree]:
        return solve_ensemble(self, self._typed_key(), request)

    def check_scale(self) -> ScaleCheck | None:
        if self.scale is None:
            return None
        valid = jnp.isfinite(self.scale) & (self.scale >= 0)
        return ScaleCheck(~valid, f"{BAD_SCALE}.")

    def _typed_key(self) -> PRNGKeyArray:
        # `eqx.tree_at` may have put a typed key in the place of the data.
        if jnp.issubdtype(self.key.dtype, jax.dtypes.prng_key):
            return self.key
        return jax.random.wrap_key_data(self.key, impl=self.key_impl)

    def _start_count(self, terms: PyTree) -> Int[Array, ""]:
        """Zero accepted steps. Every draw depends on it, so it carries the checks."""
        num_steps, call = jnp.zeros((), jnp.int32), Call.current()
        check = self.check_scale()
        if check is not None and (call is None or call.throw):
            num_steps = eqx.error_if(num_steps, *check)
        if is_adjoint(terms):
            is_noisy = jnp.asarray(self.scale is None or self.scale != 0)
            num_steps = eqx.error_if(num_steps, is_noisy, _NO_BACKSOLVE)
        return num_steps

    def _step_key(self, num_steps: Int[Array, ""]) -> PRNGKeyArray:
        return jax.random.fold_in(self._typed_key(), num_steps)


def noise_size(scale: Scalar, dt: Scalar, order: int) -> Scalar:
    """`scale` times the step to the power of `order` + ½, in the dtype of `dt`."""
    # Under `throw=False` a negative scale has not raised, so it fails the step.
    scale = jnp.where(scale >= 0, scale, jnp.nan)
    # Finished members of a batch step by zero, where the root has no derivative.
    size = scale.astype(dt.dtype) * jnp.sqrt(jnp.where(dt > 0, dt, 1))
    # Factor by factor, or a zero scale would meet an overflowed power.
    for _ in range(order):
        size = size * dt
    return size


_NO_BACKSOLVE = (
    "`BacksolveAdjoint` cannot retrace a random trajectory, so its gradient would be "
    "wrong. Use `RecursiveCheckpointAdjoint`, `DirectAdjoint` or `ForwardMode`, or "
    "`scale=0`."
)
