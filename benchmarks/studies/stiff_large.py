"""Reaction–diffusion equations, with 200 states and with 10,000."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.integrate
from jaxtyping import Array

import probsolvers as ps
from testbed import stiff as problems

from ..harness import lines
from ..harness.checks import series_near
from ..harness.report import Judged, Report, Table, at_least, at_most, milliseconds
from ..harness.stiff_cases import check, saved_times
from ..harness.timing import EagerProgram, Program, race
from ..peers import matrix_free
from .stiff import ERRORS, RTOLS, method, series, speed_up

_PEER_SECONDS = 20


def reaction_diffusion(quick: bool) -> Report:
    radau, block, refusals = [], [], []
    for name in list(problems.LARGE)[: 1 if quick else None]:
        methods = {x: method(name, x) for x in ("Radau()", "Kvaerno5")}
        found = lines.measure(methods, RTOLS, check(name), min(ERRORS))
        for error in ERRORS:
            own = milliseconds(found["Radau()"].seconds_at(error))
            radau.append(
                [name, f"{error:.0e}", own, speed_up(found, *methods, error, 1.5)]
            )

        block_ek1, dense = ({x: method(name, x)} for x in ("BlockEK1()", "EK1()"))
        methods = block_ek1 | {"Kvaerno5": methods["Kvaerno5"]}
        found = lines.measure(methods, RTOLS[:5], check(name), ERRORS[0])
        # Each of its solves takes seconds.
        found |= lines.measure(dense, [1e-3, 3e-5], check(name), ERRORS[0])
        refusals += [f"{x} on {name}" for x in lines.refusals(found)]
        own, other = (
            found[x].seconds_at(ERRORS[0]) for x in ("BlockEK1()", "Kvaerno5")
        )
        assert own is not None and other is not None
        peer = _over_peer(name, own)
        dense = speed_up(found, "BlockEK1()", "EK1()", ERRORS[0], 30)
        block.append([name, milliseconds(own), dense, peer, at_most(own / other, 3)])
    header = [
        "Problem",
        "`BlockEK1()`",
        "Speed-up over `EK1()`",
        "Over probdiffeq's matrix-free `EK1`",
    ]
    return [
        Table(["Problem", "Error", "`Radau()`", "Speed-up over `Kvaerno5`"], radau, 2),
        Table([*header, "Time over `Kvaerno5`'s"], block),
        *lines.footnote(refusals),
    ]


def _over_peer(name: str, own: float) -> Judged:
    theirs = matrix_free.seconds_of(name, _PEER_SECONDS)
    if theirs is None:
        return Judged(f"Not done in {_PEER_SECONDS} s", "≥ 1", own < _PEER_SECONDS)
    return (
        at_least(theirs / own, 1) if theirs < np.inf else Judged("Wrong", "≥ 1", True)
    )


def tridiagonal(quick: bool) -> Report:
    problem = problems.fisher_kpp(1000 if quick else 10_000)
    (diffusivity, growth), size = problem.args.tolist(), len(problem.y0)

    def field(u: np.ndarray, t: float) -> np.ndarray:
        flux = np.diff(u, prepend=u[0], append=u[-1])
        return diffusivity * (size / 4) ** 2 * np.diff(flux) + growth * u * (1 - u)

    def banded(rtol: float) -> tuple[np.ndarray]:
        options = dict(ml=1, mu=1, rtol=rtol, atol=rtol / 1000, mxstep=10**6)
        times = np.append(0, saved_times(problem))
        return (scipy.integrate.odeint(field, problem.y0, times, **options)[1:],)

    solver = ps.Radau(linear_solver=lx.Tridiagonal())

    def loss(rates: Array) -> tuple[Array, Array]:
        moved = problems.Problem(
            problem.term, problem.t0, problem.t1, problem.y0, rates
        )
        ys = series(moved, solver, rtol=1e-5, max_steps=256)
        return jnp.sum(ys**2), ys

    def bars(rtol: Array) -> tuple[Array, Array]:
        controller = diffrax.PIDController(rtol, rtol / 1000)
        span, saveat = (
            (problem.t0, problem.t1, None),
            diffrax.SaveAt(ts=saved_times(problem)),
        )
        inputs = (problem.term, solver, *span, problem.y0, problem.args)
        sol = ps.probsolve(*inputs, saveat=saveat, stepsize_controller=controller)
        return sol.ys, sol.posterior.std

    programs = {
        "The solve": Program(lambda x: (series(problem, solver, rtol=x),), 1e-5),
        "With error bars": Program(bars, 1e-5),
        "With a gradient": Program(
            lambda x: jax.grad(loss, has_aux=True)(x)[::-1], problem.args
        ),
        "SciPy's banded LSODA, rtol 1e-7": EagerProgram(banded, 1e-7),
    }
    *ours, theirs = race(list(programs.values()), series_near(banded(1e-11)[0], 1e-4))
    costs = [*(x.cost for x in ours), milliseconds(theirs.seconds)]
    errors = [f"{x.error:.0e}" for x in (*ours, theirs)]
    return [
        Table(
            ["Work", "Time and memory", "Error"],
            list(zip(programs, costs, errors, strict=True)),
        )
    ]
