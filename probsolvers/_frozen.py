from typing import Any, Self

import equinox as eqx
import jax
from jaxtyping import PyTree


class Frozen(eqx.Module):
    """A user's pytree with only its arrays for leaves, so that it can leave `jit`."""

    arrays: PyTree
    others: tuple[Any, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        arrays, others = eqx.partition(tree, eqx.is_array)
        return cls(arrays, tuple(jax.tree.leaves(others, is_leaf=_is_none)))

    @property
    def value(self) -> Any:
        arrays, treedef = jax.tree.flatten(self.arrays, is_leaf=_is_none)
        pairs = zip(arrays, self.others, strict=True)
        return treedef.unflatten([other if x is None else x for x, other in pairs])


def _is_none(node: object) -> bool:
    return node is None
