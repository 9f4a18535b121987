"""The numbers of the `Uncertain`s in a pytree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .flattening import Flattening
from .uncertain import Uncertain, is_uncertain


class Slots:
    """The uncertain numbers in one pytree, as a vector of this `dtype`."""

    def __init__(self, tree: PyTree, dtype: np.dtype):
        self._tree, self._dtype = tree, dtype
        leaves = jax.tree.leaves(tree, is_leaf=is_uncertain)
        self.parts: list[Uncertain] = list(filter(is_uncertain, leaves))
        # With None in the place of all else.
        self.numbers = jax.tree.map(
            lambda x: x._numbers if is_uncertain(x) else None,
            tree,
            is_leaf=is_uncertain,
        )

    @property
    def mean(self) -> Float[Array, " numbers"]:
        if not self.parts:
            return jnp.zeros(0, self._dtype)
        return Flattening.of(self.numbers).ravel(self.numbers)[0].astype(self._dtype)

    @property
    def factor(self) -> Float[Array, "numbers numbers"]:
        blocks = [x._factor().astype(self._dtype) for x in self.parts]
        return jax.scipy.linalg.block_diag(jnp.zeros((0, 0), self._dtype), *blocks)

    def at(self, vector: Float[Array, " numbers"]) -> PyTree:
        """The pytree with these numbers in the place of the `Uncertain`s."""
        if not self.parts:
            return self._tree
        flattening = Flattening.of(self.numbers)
        numbers = flattening.unravel(vector.astype(flattening.dtype)[None])

        def fill(node: Any, own: PyTree) -> PyTree:
            return eqx.combine(own, node.mean) if is_uncertain(node) else node

        return jax.tree.map(fill, self._tree, numbers, is_leaf=is_uncertain)


def means(tree: PyTree) -> PyTree:
    """With each `Uncertain` replaced by its mean."""
    return jax.tree.map(
        lambda x: x.mean if is_uncertain(x) else x, tree, is_leaf=is_uncertain
    )
