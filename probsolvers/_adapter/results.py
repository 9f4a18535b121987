from typing import Any, TypeVar

import diffrax

from .._types import Flag

Solution = TypeVar("Solution", bound=diffrax.Solution)

RESULTS: Any = diffrax.RESULTS  # Pyright rejects the inherited members.


def fail_if(
    failed: Flag, failure: diffrax.RESULTS, result: diffrax.RESULTS
) -> diffrax.RESULTS:
    """The first failure counts."""
    return RESULTS.where(failed & (result == RESULTS.successful), failure, result)


def raise_if_failed(solution: Solution) -> Solution:
    """As `diffeqsolve` does with `throw=True`."""
    return solution.result.error_if(solution, ~diffrax.is_okay(solution.result))
