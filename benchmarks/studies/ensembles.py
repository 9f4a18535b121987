"""How well an ensemble's default spread matches its error, in any units."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

import probsolvers as ps

from ..harness.checks import rows as as_rows
from ..harness.common import ATOL_OVER_RTOL, reference, targets
from ..harness.report import Judged, Report, Table
from . import calibration_problems
from .calibration_problems import Case

NAMES = ("Kepler", "Lorenz", "Epidemic", "Duffing", "Infusion")
RTOLS, NUM_STEPS = (1e-4, 1e-6), (920, 3680)
NUM_UNITS, REACH = 5, 6


def _solvers() -> dict[str, diffrax.AbstractSolver]:
    key = jax.random.key(0)
    return {
        "Perturbed(Bosh3())": ps.Perturbed(diffrax.Bosh3(), key=key),
        "ProbAdamsBashforth(3)": ps.ProbAdamsBashforth(3, key=key),
        "ProbAdamsMoulton(2)": ps.ProbAdamsMoulton(2, key=key),
    }


def _ratios(
    solver: diffrax.AbstractSolver, case: Case, adaptive: bool
) -> Float[np.ndarray, "settings units"]:
    """The rms error over the rms std, in the first units. A failure gives NaN."""
    problem, ts = case.problem, targets(case.problem, 51)
    y0, unravel = ravel_pytree(problem.y0)
    exact = reference(problem, ts, "DOP853", 1e-13, 1e-16)[1:]

    @jax.jit
    def run(x: Array, units: Array) -> tuple[Array, Array]:
        time, unit = units[0], units[1:]

        def field(t: Array, y: Array, args: object) -> Array:
            rate = problem.term.vf(t / time, unravel(y / unit), args)
            return ravel_pytree(rate)[0] * unit / time

        pid = diffrax.PIDController(x, ATOL_OVER_RTOL * x * unit)
        dt0 = time * (ts[-1] - ts[0]) / (NUM_STEPS[-1] if adaptive else x)
        sol = ps.probsolve(
            diffrax.ODETerm(field),
            *(solver, time * ts[0], time * ts[-1], dt0, y0 * unit, problem.args),
            saveat=diffrax.SaveAt(ts=time * ts),
            stepsize_controller=pid if adaptive else diffrax.ConstantStepSize(),
            max_steps=20_000,
            throw=False,
        )
        return sol.ys / unit[None], sol.posterior.std / unit[None]

    def ratio(x: float, units: np.ndarray) -> float:
        mean, std = (as_rows(y)[1:] for y in run(jnp.array(x, float), units))
        return np.linalg.norm(exact - mean) / np.linalg.norm(std)

    powers = np.random.default_rng(0).uniform(-REACH, REACH, (NUM_UNITS, 1 + len(y0)))
    powers[0], powers[1:3, 0] = 0, [-REACH, REACH]
    settings = RTOLS if adaptive else NUM_STEPS
    return np.array([[ratio(x, units) for units in 10**powers] for x in settings])


def _row(name: str, ratios: Float[np.ndarray, "settings units"]) -> list[object]:
    def within(factor: int, target: float) -> Judged:
        share = float(np.mean((ratios >= 1 / factor) & (ratios <= factor)))
        return Judged(f"{share:.0%}", f"≥ {target:.0%}", share >= target)

    change = float(np.max(np.abs(ratios / ratios[:, :1] - 1)))
    return [
        f"`{name}`",
        ratios.size,
        within(3, 0.9),
        within(10, 1),
        f"{ratios.min():.2g} to {ratios.max():.2g}",
        Judged(f"{change:.1%}", "≤ 5%", change <= 0.05),
    ]


def ensemble_bands(quick: bool) -> Report:
    limit = 1 if quick else None
    cases = [x for x in calibration_problems.held_out() if x.name in NAMES][:limit]
    rows = []
    for name, solver in list(_solvers().items())[:limit]:
        ratios = [_ratios(solver, x, mode) for x in cases for mode in (False, True)]
        rows.append(_row(name, np.concatenate(ratios)))
        jax.clear_caches()
    header = ["Solver", "Runs", "Ratio within 3", "Within 10", "Ratio"]
    return [Table([*header, "Largest change with the units"], rows)]
