import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import safe_sqrt

# The std is at least this share of the error at the neighbouring times.
_NEIGHBOURS = 0.3


def neighbouring(errors: Float[Array, "times *shape"]) -> Float[Array, "times *shape"]:
    """A share of the errors on both sides, so that a band does not pinch where the
    error changes sign. The geometric mean does not widen one that grows or decays."""
    roots = safe_sqrt(jnp.abs(errors))
    padded = jnp.pad(roots, [(1, 1)] + [(0, 0)] * (errors.ndim - 1))
    return _NEIGHBOURS * padded[:-2] * padded[2:]
