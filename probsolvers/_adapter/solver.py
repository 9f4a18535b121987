from typing import Any, ClassVar, TypeAlias

import diffrax
from jaxtyping import PyTree

from .._types import RealLike

StepOutput: TypeAlias = tuple[PyTree, PyTree, dict[str, Any], Any, diffrax.RESULTS]


class AbstractODESolver(diffrax.AbstractAdaptiveSolver):
    """Diffrax lets any term through to it, so that `Field` can say what is wrong."""

    term_structure: ClassVar = diffrax.AbstractTerm

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)


def is_itself(solver: object, kind: type) -> bool:
    """As `isinstance`, which Diffrax lets see through `HalfSolver`."""
    return issubclass(type(solver), kind)


def layers(solver: Any) -> list[diffrax.AbstractSolver]:
    """From the outside in. `isinstance` sees through one wrapper only."""
    wraps = is_itself(solver, diffrax.AbstractWrappedSolver)
    return [solver, *(layers(solver.solver) if wraps else [])]


def innermost(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return layers(solver)[-1]
