"""Solves for the final state, which several benchmarks share.

The tolerance is an input, so one compilation serves a whole work–precision line.
"""

import functools as ft
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers.problems import Problem

from ..harness import cases
from ..harness.checks import Check, series_near
from ..harness.common import solve
from ..harness.timing import Program
from ..peers.probdiffeq import probdiffeq_solve

_MAX_STEPS = 10**6


class Output(NamedTuple):
    """A failed solve has NaN for `ys`. probdiffeq counts only accepted steps."""

    ys: PyTree
    num_accepted: Array
    num_rejected: Array | None = None


def final_state(case: str, method: str, rtol: float = 1e-6) -> Program:
    """`method` reads as `"Tsit5"`, `"EK0(4)"` or `"probdiffeq EK0(4)"`."""
    program = _program(case, method)
    return program.on((*program.x[:-1], jnp.array(rtol)))


def check(case: str, bound: float = 1e-3) -> Check:
    return series_near(cases.exact_final_state(case), bound)


def forget_programs() -> None:
    _program.cache_clear()


@ft.cache
def _program(case: str, method: str) -> Program:
    problem = cases.problem(case)
    library, _, call = method.rpartition(" ")
    name, _, order = call.rstrip(")").partition("(")
    if library == "probdiffeq":
        few_steps = case.startswith("Lorenz-96")
        options = dict(num_derivatives=int(order), few_steps=few_steps)
        fn = ft.partial(_by_probdiffeq, problem, dict(options, dense=name == "EK1"))
    else:
        solver = getattr(ps, name)(int(order)) if order else getattr(diffrax, name)()
        fn = ft.partial(_by_diffrax, problem, solver)
    return Program(lambda x: fn(*x), (problem.y0, problem.args, jnp.array(1e-6)))


def _by_diffrax(
    problem: Problem, solver: diffrax.AbstractSolver, y0: PyTree, args: Any, rtol: Array
) -> Output:
    problem = Problem(problem.term, problem.t0, problem.t1, y0, args)
    sol = solve(problem, solver, y0, rtol, max_steps=_MAX_STEPS, throw=False)
    ys = jnp.hstack(sol.ys) if isinstance(y0, tuple) else sol.ys
    return Output(
        jnp.where(sol.result == diffrax.RESULTS.successful, ys, jnp.nan),
        sol.stats["num_accepted_steps"],
        sol.stats["num_rejected_steps"],
    )


def _by_probdiffeq(
    problem: Problem, options: dict[str, Any], y0: PyTree, args: Any, rtol: Array
) -> Output:
    second_order = isinstance(problem.term, ps.SecondOrderTerm)
    fn = problem.term.fn if second_order else problem.term.vf
    span = jnp.array([problem.t0, problem.t1])
    sol = probdiffeq_solve(
        lambda t, *y: fn(t, *y, args), y0, span, rtol=rtol, **options
    )
    ys = jnp.hstack([x[-1:] for x in sol.u.mean[: 1 + second_order]])
    return Output(ys, sol.num_steps[-1])
