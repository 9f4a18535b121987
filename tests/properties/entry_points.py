"""Each entry point, as a function from a rate of decay to one number."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import probsolvers as ps

KEY = jax.random.key(0)
# One of each family.
SOLVERS = {
    "Tsit5": diffrax.Tsit5(),
    "Radau": ps.Radau(),
    "chunked": ps.ChunkedImplicitEuler(4),
    "EK1": ps.EK1(2),
    "IteratedEK0": ps.IteratedEK0(2),
    "ParaIEKS": ps.ParaIEKS(2, window_size=4, parallel=False),
    "Adams": ps.ProbAdamsBashforth(2, key=KEY, scale=0.1),
    "resets": ps.WithResets(diffrax.Tsit5(), lambda t, y, k: k * y, [0.5]),
}
FILTERS = ["EK1", "IteratedEK0", "ParaIEKS"]
UNWRAPPED = [x for x in SOLVERS if x != "resets"]
GAUSSIAN = [x for x in SOLVERS if x != "Adams"]

TERM = diffrax.ODETerm(lambda t, y, k: -k * y * jnp.roll(y, 1))
TS, DATA = np.array([0.4, 1.0]), np.array([[0.8, 0.4], [0.6, 0.3]])


def start(k):
    return jnp.stack([jnp.ones_like(k), k / 2])


def problem(solver, k, is_uncertain):
    """The positional arguments of `probsolve`."""
    y0 = start(k)
    if is_uncertain:
        y0, k = ps.Uncertain(y0, std=0.01), ps.Uncertain(k, std=0.02)
    return TERM, solver, 0.0, 1.0, 0.125, y0, k


def options(adjoint, is_adaptive):
    steps = diffrax.ConstantStepSize()
    if is_adaptive:
        steps = diffrax.PIDController(1e-4, 1e-6, jump_ts=[0.5])
    return dict(adjoint=adjoint, stepsize_controller=steps, max_steps=256)


def summary(posterior):
    return jnp.sum(posterior.mean + posterior.std)


def probsolve(solver, k, is_uncertain, *steps):
    saveat = diffrax.SaveAt(ts=TS)
    inputs = problem(solver, k, is_uncertain)
    return ps.probsolve(*inputs, saveat=saveat, **options(*steps))


def of_posterior(fn):
    return lambda *inputs: fn(probsolve(*inputs).posterior)


def assimilate(solver, k, is_uncertain, *steps):
    inputs = problem(solver, k, is_uncertain)
    sol = ps.assimilate(*inputs, ts=TS, data=DATA, noise_std=0.1, **options(*steps))
    return sol.log_likelihood + summary(sol.posterior)


def solve_on_grid(solver, k, *_):
    sol = ps.solve_on_grid(TERM, solver, np.linspace(0, 1, 9), start(k), k)
    return summary(sol.posterior) if isinstance(solver, ps.ParaIEKS) else sol.ys.sum()


def smooth(solver, k, _, *steps):
    saveat = diffrax.SaveAt(dense=True)
    sol = ps.probsolve(*problem(solver, k, False), saveat=saveat, **options(*steps))
    return summary(ps.smooth(sol, TS))


def apply_reset(root_finder, solver, k, is_uncertain, *steps):
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.8, root_finder)
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    *_, args = inputs = problem(solver, k, is_uncertain)
    first = ps.probsolve(*inputs, event=event, saveat=saveat, **options(*steps))
    y0, state = ps.apply_reset(lambda t, y, k: k * y, first, args, event)
    inputs = (TERM, solver, first.ts[-1], 1.0, 0.125, y0, args)
    return summary(
        ps.probsolve(*inputs, solver_state=state, **options(*steps)).posterior
    )


def fit_scale(solver, k, *_):
    """It passes no gradient, so the result has that of the factor."""
    fitted = ps.fit_scale(TERM, solver, 0.0, 1.0, 0.125, start(k), k, num_samples=8)
    return k * fitted.scale


# Each with the solvers that it takes, and whether it takes an `Uncertain`.
ENTRY_POINTS = {
    "probsolve": (of_posterior(summary), list(SOLVERS), True),
    "cov": (of_posterior(lambda x: x.cov.sum()), list(SOLVERS), True),
    "sample": (of_posterior(lambda x: x.sample(KEY, (2,)).sum()), list(SOLVERS), True),
    "log_marginal": (
        of_posterior(lambda x: x.log_marginal(lambda y: -jnp.sum(y**2), key=KEY)),
        list(SOLVERS),
        True,
    ),
    "log_likelihood": (
        of_posterior(lambda x: x.log_likelihood(DATA, noise_std=0.1)),
        GAUSSIAN,
        True,
    ),
    "condition": (
        of_posterior(lambda x: summary(x.condition(DATA, noise_std=0.1))),
        GAUSSIAN,
        True,
    ),
    "derivative": (of_posterior(lambda x: summary(x.derivative(1))), FILTERS, False),
    "assimilate": (assimilate, GAUSSIAN, True),
    "solve_on_grid": (solve_on_grid, ["Radau", "chunked", "ParaIEKS"], False),
    "smooth": (smooth, ["EK1", "ParaIEKS"], False),
    "apply_reset": (ft.partial(apply_reset, None), UNWRAPPED, True),
    "reset_at_root": (
        ft.partial(apply_reset, optx.Newton(1e-9, 1e-9)),
        UNWRAPPED,
        True,
    ),
    "fit_scale": (fit_scale, ["Adams"], False),
}
