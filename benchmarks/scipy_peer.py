"""SciPy's solvers, on fields in NumPy. A call into JAX would slow them down."""

import numpy as np
import scipy.integrate

from . import cases
from .common import ATOL_OVER_RTOL
from .timing import EagerProgram

_DIAGONAL = np.eye(7)


def _lotka_volterra(t: float, y: np.ndarray, args: np.ndarray) -> list[float]:
    (prey, predators), (a, b, c, d) = y.tolist(), args.tolist()
    return [prey * (a - b * predators), predators * (d * prey - c)]


def _van_der_pol(t: float, y: np.ndarray, args: np.ndarray) -> list[float]:
    (u, du), (damping, restoring) = y.tolist(), args.tolist()
    return [du, damping * (1 - u * u) * du - restoring * u]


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
    cases.STIFF: _van_der_pol,
    "Pleiades": _pleiades,
    cases.lorenz96(256): _lorenz96,
}


def scipy_final_state(case: str, method: str, rtol: float) -> EagerProgram:
    problem = cases.problem(case)
    span, args = (problem.t0, problem.t1), (np.asarray(problem.args),)
    options = dict(args=args, rtol=rtol, atol=ATOL_OVER_RTOL * rtol)

    def by_steps(y0: np.ndarray) -> tuple[np.ndarray]:
        out = scipy.integrate.solve_ivp(_FIELDS[case], span, y0, method, **options)
        return (np.where(out.success, out.y.T[-1:], np.nan),)

    def in_one_call(y0: np.ndarray) -> tuple[np.ndarray]:
        # The same LSODA as in `solve_ivp`, without a return to Python at every step.
        ys, info = scipy.integrate.odeint(
            _FIELDS[case], y0, span, tfirst=True, mxstep=10**6, full_output=1, **options
        )
        return (np.where(info["tcur"][-1] >= problem.t1, ys[-1:], np.nan),)

    solve = in_one_call if method == "LSODA" else by_steps
    return EagerProgram(solve, np.asarray(problem.y0))
