"""The reference for problems that are not stiff."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul
from .._types import FirstOrderField
from .dop853_tableau import DENSE, ERRORS, NODES, STAGES
from .method import AbstractMethod, AbstractTolerance, Interval, Proposal

_END = 12
# Hairer's estimate judges only the step's end. So this share of the polynomial's
# highest term counts as error too. Its factors peak at about 0.009.
_TOP_SHARE = 0.002
# Across a kink or a jump, the error is up to about this share of the two highest terms.
# Such a step is known by their being this many times the quartic term, or more.
_KINK_SHARE, _KINK_RATIO = 0.04, 8


def _outputs() -> np.ndarray:
    """From the stages to the differences after the first, and to the two errors."""
    first, last, increment = np.eye(16)[0], np.eye(16)[_END], STAGES[_END]
    hermite = [increment, increment - first, first + last - 2 * increment]
    # Hairer's factors are θ and 1 − θ by turns.
    return np.vstack([hermite, DENSE * np.array([[1], [1], [-1], [-1]]), ERRORS])


class DOP853(AbstractMethod):
    """Explicit, of order 8, and of order 7 between the steps.

    Diffrax's `Dopri8` will not do: between its steps it is no better than `Tsit5`.
    """

    field: FirstOrderField
    roundings: ClassVar[int] = 2
    margin: ClassVar[float] = 2.5

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(7.0) % 2

    @property
    def error_order(self) -> int:
        return 8

    def truncation(
        self, differences: Float[Array, "degree+1 size"]
    ) -> Float[Array, " size"]:
        return _TOP_SHARE * jnp.abs(differences[-1])

    def propose(
        self, step: Interval, y: Float[Array, " size"], tolerance: AbstractTolerance
    ) -> Proposal:
        length = step.length.astype(y.dtype)

        def stage(rises: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            index, t, weights = row
            rise = length * self.field(t, y + matmul(weights[None], rises)[0])
            # Large weights would amplify the rounding of what all stages share.
            rise = rise - rises[0]
            return jax.lax.dynamic_update_index_in_dim(rises, rise, index, 0), None

        weights = jnp.asarray(_on_differences(STAGES), y.dtype)
        rows = (jnp.arange(len(NODES)), step.times(NODES), weights)
        rises, _ = jax.lax.scan(stage, jnp.zeros((len(NODES), len(y)), y.dtype), rows)
        outputs = matmul(jnp.asarray(_on_differences(_outputs()), y.dtype), rises)
        differences = jnp.concatenate([y[None], outputs[:-2]])

        scale = tolerance.at(jnp.maximum(jnp.abs(y), jnp.abs(y + outputs[0])))
        sizes = jax.lax.stop_gradient(jnp.abs(outputs[3:]) / scale[None])
        return Proposal(differences, _error(sizes))


def _error(sizes: Float[Array, "6 size"]) -> Float[Array, " size"]:
    """From the polynomial's terms of degrees 4 to 7, and Hairer's two errors.

    Any one of them vanishes for some place of a kink, and rejections find that place.
    """
    quartic, _, sextic, top, fifth, third = sizes
    high = jnp.maximum(sextic, top)
    # These ratios are near 1 at a kink, and fall with the step's square elsewhere.
    pairs = jnp.stack([fifth, high, 0.1 * third, _KINK_RATIO * quartic])
    fine, coarse = jnp.max(pairs, axis=1).reshape(2, 2)
    ratios = fine * jax.lax.rsqrt(fine**2 + coarse**2 + jnp.finfo(top.dtype).tiny)
    at_end, at_kink = fifth * ratios[0], _KINK_SHARE * high * ratios[1]
    return jnp.maximum(jnp.maximum(at_end, at_kink), _TOP_SHARE * top)


def _on_differences(weights: np.ndarray) -> np.ndarray:
    """For the first stage, and each later one less the first."""
    total = weights.sum(axis=1, keepdims=True)
    return np.hstack([np.where(np.abs(total) < 1e-11, 0, total), weights[:, 1:]])
