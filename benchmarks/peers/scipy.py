"""SciPy's solvers, on fields in NumPy. A call into JAX would slow them down."""

from collections.abc import Callable

import numpy as np
import scipy.integrate

from probsolvers.problems import Problem

from ..harness import cases
from ..harness.common import ATOL_OVER_RTOL
from ..harness.timing import EagerProgram

_DIAGONAL = np.eye(7)


def _lotka_volterra(t: float, y: np.ndarray, args: np.ndarray) -> list[float]:
    (prey, predators), (a, b, c, d) = y.tolist(), args.tolist()
    return [prey * (a - b * predators), predators * (d * prey - c)]


def _pleiades(t: float, y: np.ndarray, masses: np.ndarray) -> np.ndarray:
    positions = y[:14].reshape(2, 7)
    offsets = positions[:, None, :] - positions[:, :, None]
    strength = masses / ((offsets * offsets).sum(0) + _DIAGONAL) ** 1.5
    return np.concatenate([y[14:], (offsets * strength).sum(2).ravel()])


def _lorenz96(t: float, y: np.ndarray, args: np.ndarray) -> np.ndarray:
    ring = np.concatenate([y[-2:], y, y[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - y + 8


_FIELDS = {
    "Lotka–Volterra": _lotka_volterra,
    "Pleiades": _pleiades,
    cases.lorenz96(256): _lorenz96,
}


def scipy_final_state(case: str, method: str, rtol: float) -> EagerProgram:
    problem = cases.problem(case)
    args = np.asarray(problem.args)
    return scipy_solve(_FIELDS[case], problem, args, None, method, rtol)


def scipy_solve(
    field: Callable,
    problem: Problem,
    args: object,
    ts: np.ndarray | None,
    method: str,
    rtol: float,
) -> EagerProgram:
    """It gives the states at `ts`, or else the last."""
    span = (problem.t0, problem.t1)
    options = dict(args=(args,), rtol=rtol, atol=ATOL_OVER_RTOL * rtol)

    def by_steps(y0: np.ndarray) -> tuple[np.ndarray]:
        out = scipy.integrate.solve_ivp(field, span, y0, method, ts, **options)
        ys = out.y.T[-1:] if ts is None else np.transpose(out.y)
        return (np.where(out.success, ys, np.nan),)

    def in_one_call(y0: np.ndarray) -> tuple[np.ndarray]:
        # The same LSODA as in `solve_ivp`, without a return to Python at every step.
        times = span if ts is None else (problem.t0, *ts)
        ys, info = scipy.integrate.odeint(
            field, y0, times, tfirst=True, mxstep=10**6, full_output=1, **options
        )
        return (np.where(info["tcur"][-1] >= problem.t1, ys[1:], np.nan),)

    solve = in_one_call if method == "LSODA" else by_steps
    return EagerProgram(solve, np.asarray(problem.y0))
