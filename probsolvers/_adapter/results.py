import dataclasses
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx

from .._implicit.damped import Consistent
from .._types import Flag

Solution = TypeVar("Solution", bound=diffrax.Solution)

RESULTS: Any = diffrax.RESULTS  # Pyright rejects the inherited members.
HIGH_INDEX = (
    "The algebraic equations of the `MassMatrixTerm` do not determine its algebraic "
    "variables, so the DAE has an index of 2 or more. Only index 1 is supported. "
    "Differentiate each constraint by time until an algebraic variable appears in it, "
    "as a pendulum's tension does after two derivatives. If the index is 1, the "
    "constraints have no slope at the guess in `y0`: give another."
)
_SINGULAR = (
    f"The solve met a singular matrix. {HIGH_INDEX} Without a `MassMatrixTerm`, the "
    "matrix is that of a `linear_solver` or `root_finder`."
)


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
    solution = eqx.error_if(solution, solution.result == RESULTS.singular, _SINGULAR)
    return solution.result.error_if(solution, ~diffrax.is_okay(solution.result))
