import dataclasses
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx

from .._implicit.damped import Consistent
from .._types import Flag

Solution = TypeVar("Solution", bound=diffrax.Solution)

RESULTS: Any = diffrax.RESULTS  # Pyright rejects the inherited members.


def fail_if(
    failed: Flag, failure: diffrax.RESULTS, result: diffrax.RESULTS
) -> diffrax.RESULTS:
    """The first failure counts."""
    return RESULTS.where(failed & (result == RESULTS.successful), failure, result)


def result_of_start(start: Consistent) -> diffrax.RESULTS:
    """No shorter step cures this failure. So report it with an error of zero, or a
    controller would reject the step, and its result with it."""
    result = fail_if(~start.is_finite, RESULTS.nonfinite, RESULTS.successful)
    result = fail_if(~start.is_determined, RESULTS.singular, result)
    return fail_if(~start.found, RESULTS.nonlinear_max_steps_reached, result)


class ScaleCheck(NamedTuple):
    is_bad: Flag
    message: str


def conclude(solution: Solution, checks: list[ScaleCheck], throw: bool) -> Solution:
    """With `throw`, a failure raises. Without it, nothing calls back into Python."""
    for check in checks:
        result = RESULTS.where(check.is_bad, RESULTS.nonfinite, solution.result)
        solution = dataclasses.replace(solution, result=result)
        solution = eqx.error_if(solution, *check) if throw else solution
    if not throw:
        return solution
    return solution.result.error_if(solution, ~diffrax.is_okay(solution.result))
