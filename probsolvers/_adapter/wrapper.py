"""What Diffrax asks of a solver that wraps any other."""

from typing import Any

import diffrax
import jax
from jaxtyping import PyTree

from .._types import RealLike
from .solver import is_itself

# The placeholder for a tolerance that `diffeqsolve` is to take from the controller.
_UNSET = diffrax.ImplicitEuler().root_finder.rtol
SET_TOLERANCES = (
    "Give it its own, as in `root_finder=optimistix.Newton(rtol=1e-8, atol=1e-8)`."
)


class AbstractWrapper(diffrax.AbstractWrappedSolver):
    @property
    def term_structure(self) -> PyTree:
        return self.solver.term_structure

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:
        return self.solver.term_compatible_contr_kwargs

    # Diffrax takes a wrapper for the solver in it, and sets these by `eqx.tree_at`.
    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def scan_kind(self) -> str | None:
        return self.solver.scan_kind  # pyright: ignore[reportAttributeAccessIssue]

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return self.solver.func(terms, t0, y0, args)


def lacks_tolerances(solver: diffrax.AbstractSolver) -> bool:
    return any(leaf is _UNSET for leaf in jax.tree.leaves(solver))


def check_tolerances_reach(solver: diffrax.AbstractSolver) -> None:
    """For a solver that is about to be wrapped."""
    is_implicit = is_itself(solver, diffrax.AbstractImplicitSolver)
    if lacks_tolerances(solver) and not is_implicit:
        raise ValueError(
            f"`solver` holds an implicit solver in a `{type(solver).__name__}`, where "
            f"Diffrax cannot pass it the controller's tolerances. {SET_TOLERANCES}"
        )
