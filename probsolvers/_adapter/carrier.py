"""The uncertainty of `y` that a solver's state carries, for a reset to act on."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .flattening import Flattening


class AbstractCarrier(eqx.Module):
    """Its `flattening` is of first order, and in the user's time."""

    @abc.abstractmethod
    def deviations(self, flattening: Flattening) -> Float[Array, "k size"]:
        """Changes of the flattened `y`, which together describe its uncertainty."""

    @abc.abstractmethod
    def with_deviations(
        self, rows: Float[Array, "k size"], flattening: Flattening
    ) -> Self:
        """The state after a linear map has taken `deviations` to these."""


def deviations(state: PyTree, flattening: Flattening) -> Float[Array, "k size"]:
    """Those of all the carriers in `state`, in the order of its leaves."""
    carriers = filter(_is_carrier, jax.tree.leaves(state, is_leaf=_is_carrier))
    none = jnp.zeros((0, flattening.size), flattening.dtype)
    return jnp.concatenate([none, *(x.deviations(flattening) for x in carriers)])


def with_deviations(
    state: PyTree, rows: Float[Array, "k size"], flattening: Flattening
) -> PyTree:
    leaves, treedef = jax.tree.flatten(state, is_leaf=_is_carrier)
    counts = [len(x.deviations(flattening)) if _is_carrier(x) else 0 for x in leaves]
    return treedef.unflatten(
        x.with_deviations(rows[end - count : end], flattening) if _is_carrier(x) else x
        for x, count, end in zip(leaves, counts, np.cumsum(counts), strict=True)
    )


def _is_carrier(node: object) -> bool:
    return isinstance(node, AbstractCarrier)
