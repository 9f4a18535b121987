"""The error of gradients on adaptive steps, beside that of a Diffrax solver."""

import dataclasses
import functools as ft
import sys
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import probsolvers as ps

from ..harness.common import ATOL_OVER_RTOL
from ..harness.report import Judged, Report, Table
from .sensitivity_problems import CASES, Case

RTOLS = {"float64": (1e-3, 1e-5, 1e-8), "float32": (1e-3, 1e-4)}
FRACTIONS = np.array([0.23, 0.61, 1])
MAX_STEPS = 60_000
# Each with whether it takes the stiff problems.
SOLVERS = {
    "EK1()": (ps.EK1(), True),
    "Radau()": (ps.Radau(), True),
    "BlockEK1()": (ps.BlockEK1(), True),
    "ParaIEKS(window_size=8)": (ps.ParaIEKS(window_size=8, parallel=False), False),
    "EK0()": (ps.EK0(), False),
    "IteratedEK0()": (ps.IteratedEK0(), False),
    "DiagonalEK1()": (ps.DiagonalEK1(), False),
}


@dataclasses.dataclass(frozen=True)
class Run:
    case: Case
    y0: np.ndarray
    is_quiet: bool

    @ft.cached_property
    def exact(self) -> Float[np.ndarray, "3 5"]:
        """As `_gradients` gives them, from the variational equation."""
        case, p = self.case, np.array(self.case.parameters, float)
        units = np.concatenate([case.scale, p])

        def system(t: Array, flat: Array) -> Array:
            y, tangents = flat[:3], flat[3:].reshape(3, 5)
            by_y, by_p = jax.jacfwd(ft.partial(_field, case), (1, 2))(t, y, p)
            rates = by_y @ tangents + jnp.pad(by_p * p, [(0, 0), (3, 0)])
            return jnp.concatenate([_field(case, t, y, p), rates.ravel()])

        start = np.concatenate([self.y0, (np.eye(3, 5) * units).ravel()])
        flat = _by_scipy(system, start, case.t1 * FRACTIONS)
        return flat[3:].sum(axis=1).reshape(3, 5) / np.array(case.scale)[:, None]


def _field(case: Case, t: Array, y: Array, p: Array) -> Array:
    return jnp.stack(case.field(t, y, p))


def _by_scipy(system: Callable, start: np.ndarray, ts: np.ndarray) -> np.ndarray:
    jacobian = jax.jit(jax.jacfwd(system, 1))
    options = dict(t_eval=ts, jac=jacobian, rtol=1e-12, atol=1e-13)
    return solve_ivp(jax.jit(system), (0, ts[-1]), start, "LSODA", **options).y


def _runs(case: Case) -> list[Run]:
    moving, quiet = np.array(case.moving, float), np.array(case.quiet, float)
    if quiet.ndim == 0:
        p = np.array(case.parameters, float)
        quiet = _by_scipy(lambda t, y: _field(case, t, y, p), moving, quiet[None])[:, 0]
    return [Run(case, moving, False), Run(case, quiet, True)]


@ft.partial(jax.jit, static_argnums=0)
def _gradients(
    solver: diffrax.AbstractSolver, index: Array, *problem: Array
) -> Float[Array, "3 5"]:
    """Of the sum of the saved states, by `y0` and the parameters, in reverse mode.

    States are in units of their size, and parameters in units of themselves. A solve
    that fails gives infinities.
    """
    y0, p, scale, t1, rtol = problem
    fields = [ft.partial(_field, case) for case in CASES]

    def total(change: Array) -> tuple[Array, Array]:
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *x: jax.lax.switch(index, fields, *x)),
            solver,
            0 * t1,
            t1,
            None,
            y0 + scale * change[:3],
            p * (1 + change[3:]),
            saveat=diffrax.SaveAt(ts=t1 * FRACTIONS.astype(t1.dtype)),
            stepsize_controller=diffrax.PIDController(
                rtol, ATOL_OVER_RTOL * rtol * scale
            ),
            max_steps=MAX_STEPS,
            throw=False,
        )
        return jnp.sum(sol.ys, axis=0) / scale, diffrax.is_okay(sol.result)

    gradients, okay = jax.jacrev(total, has_aux=True)(jnp.zeros(5, y0.dtype))
    return jnp.where(okay, gradients, jnp.inf)


@ft.cache
def _all_runs() -> list[Run]:
    return [run for case in CASES for run in _runs(case)]


def errors(
    solver: diffrax.AbstractSolver, run: Run, rtol: float, dtype: str
) -> np.ndarray:
    """By `y0` and by the parameters, relative to the largest entry, or to 1."""
    case = run.case
    problem = (run.y0, case.parameters, case.scale, case.t1, rtol)
    with jax.enable_x64(dtype == "float64"):
        inputs = (jnp.asarray(x, dtype) for x in problem)
        try:
            found = np.asarray(_gradients(solver, CASES.index(case), *inputs))
        except (jax.errors.JaxRuntimeError, ValueError):  # From the backward pass.
            found = np.inf
    gap = np.abs(found - run.exact)
    parts = (np.s_[:, :3], np.s_[:, 3:])
    return np.array([gap[x].max() / max(np.abs(run.exact[x]).max(), 1) for x in parts])


def _row(name: str, dtype: str, runs: list[Run]) -> list[object]:
    solver, takes_stiff = SOLVERS[name]
    ratios, failures = [], 0
    for run in (x for x in runs if takes_stiff or not x.case.stiff):
        rival = diffrax.Kvaerno5() if run.case.stiff else diffrax.Tsit5()
        for rtol in RTOLS[dtype]:
            own, theirs = (errors(x, run, rtol, dtype) for x in (solver, rival))
            if np.all(own == np.inf):
                failures += 1
                continue
            # A NaN of ours is a miss, and a failure of theirs excuses nothing.
            allowed = np.maximum(np.where(np.isfinite(theirs), theirs, 0), rtol)
            ratios += list(np.where(np.isnan(own), np.inf, own / allowed))
            if max(ratios[-2:]) > 10:
                where = (name, run.case.name, run.is_quiet, dtype, rtol)
                print(f"{where}: {own} against {theirs}", file=sys.stderr)
    share, worst = np.mean(np.array(ratios) <= 10), max(ratios)
    return [
        f"`{name}`",
        dtype,
        len(ratios),
        Judged(f"{share:.1%}", "≥ 95%", bool(share >= 0.95)),
        f"{np.median(ratios):.2g}",
        Judged(f"{worst:.3g}", "≤ 1,000", bool(worst <= 1000)),
        failures,
    ]


def sensitivities(quick: bool) -> Report:
    runs = _runs(CASES[6]) if quick else _all_runs()
    names = list(SOLVERS)[: 1 if quick else None]
    dtypes = list(RTOLS)[: 1 if quick else None]
    header = ["Solver", "Precision", "Gradients", "Ratio within 10", "Median ratio"]
    header += ["Largest ratio", "Failed solves"]
    return [Table(header, [_row(x, dtype, runs) for x in names for dtype in dtypes])]
