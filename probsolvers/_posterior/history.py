"""What a posterior keeps, to be linearised anew when further data arrive."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from .._frozen import Frozen
from .._types import Scalar, UserFunction
from .data import Measured
from .inputs import Inputs
from .laplace import Model


class History(eqx.Module):
    # Both are from before any data.
    model: Model
    inputs: Inputs | None
    # A list of what each of `measured` is of, with None for the state.
    fns: Frozen
    measured: list[Measured]
    # That of `measured`.
    log_likelihood: Scalar

    @classmethod
    def of(cls, model: Model, inputs: Inputs | None) -> Self:
        return cls(model, inputs, Frozen.of([]), [], jnp.zeros((), model.mean.dtype))

    @property
    def joined(self) -> Measured:
        return jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=1), *self.measured)

    def with_data(self, fn: UserFunction | None, new: Measured) -> tuple[Self, Scalar]:
        """And what makes the log likelihood of all its data that of the `new` ones.

        Data of one function are merged, so that further ones compile nothing.
        """
        fns, measured, rest = self.fns.value, list(self.measured), 0
        same = [i for i, x in enumerate(fns) if _are_same(x, fn)]
        if same:
            measured[same[0]], rest = measured[same[0]].merged(new)
        else:
            fns, measured = [*fns, fn], [*measured, new]
        history = dataclasses.replace(self, fns=Frozen.of(fns), measured=measured)
        return history, rest - self.log_likelihood

    def scored(self, log_likelihood: Scalar) -> Self:
        return dataclasses.replace(self, log_likelihood=log_likelihood)


def _are_same(a: UserFunction | None, b: UserFunction | None) -> bool:
    """The values of traced arrays are not known."""
    has_arrays = any(map(eqx.is_array, jax.tree.leaves((a, b))))
    return not has_arrays and eqx.tree_equal(a, b) is True
