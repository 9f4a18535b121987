import diffrax
from jaxtyping import PyTree

from .._adapter.field import Field, Flattening

_AT_REST = diffrax.ODETerm(lambda t, y, args: 0)


def flattening_of(y: PyTree) -> Flattening:
    """States like `y` as one row, whatever terms the solver takes."""
    return Field(_AT_REST, 0.0, y, None).flattening
