import abc

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._types import RealLike
from .held import Span


class AbstractStepInterpolation(diffrax.AbstractLocalInterpolation):
    """The solution within one Diffrax step."""

    span: Span | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.span is not None:
            self.t0, self.t1 = self.span.ends  # pyright: ignore[reportAttributeAccessIssue]

    @abc.abstractmethod
    def _at(self, t: RealLike, left: bool) -> PyTree:
        """The state at `t`. Where two pieces meet, `left` picks the earlier."""

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is None:
            return self._at(t0, left)
        return jax.tree.map(jnp.subtract, self._at(t1, True), self._at(t0, True))
