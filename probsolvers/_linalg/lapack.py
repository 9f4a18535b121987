"""When a CPU leaves a matrix to LAPACK. Other devices use their library anyway."""

import contextlib
import contextvars
from collections.abc import Iterator

# The two ways to orthogonalise leave remainders of different widths. Posteriors store
# those, so this is part of their format, on every device.
MAX_PLAIN_PIVOTS = 25

_lapack_allowed = contextvars.ContextVar("lapack_allowed", default=True)


@contextlib.contextmanager
def without_lapack() -> Iterator[None]:
    """For parallel scans: batched LAPACK calls that run side by side can deadlock."""
    token = _lapack_allowed.set(False)
    try:
        yield
    finally:
        _lapack_allowed.reset(token)


def uses_lapack(size: int, max_plain: int) -> bool:
    return size > max_plain and _lapack_allowed.get()
