"""The features of docs/compatibility.md, and the solvers to test on each."""

import pytest

import probsolvers as ps

from .solvers import CONFIGS, KINDS, RANDOMISED

ROWS = {
    "checkpointed": "`RecursiveCheckpointAdjoint`",
    "direct": "`DirectAdjoint`",
    "forward": "`ForwardMode`",
    "implicit": "`ImplicitAdjoint`",
    "backsolve": "`BacksolveAdjoint()`",
    "backsolve with a solver": "`BacksolveAdjoint(solver=...)`",
    "constant": "`ConstantStepSize`",
    "step to": "`StepTo`",
    "pid": "`PIDController`",
    "clip": "`ClipStepSizeController`, with `jump_ts` and `step_ts`",
    "saveat": "`SaveAt`: `t0`, `t1`, `ts`, `steps`",
    "subsaveat": "`SubSaveAt` and `fn`",
    "dense": "`sol.evaluate` and `sol.derivative`",
    "event": "events without a root finder",
    "root": "events with a root finder",
    "steady": "`steady_state_event`",
    "resume": "resuming from `solver_state`",
    "meter": "progress meters",
    "half": "`HalfSolver`",
    "multiterm": "`MultiTerm` of ODE terms",
    "cde": "neural CDEs, by `ControlTerm(...).to_ode()`",
    "control": "A bare `ControlTerm`",
    "pytree": "pytree states",
    "dtypes": "mixed dtypes",
    "backward": "backward time",
    "jit": "`jit`",
    "vmap": "`vmap`",
    "grad": "`grad`",
    "jacfwd": "`jacfwd`",
    "hessian": "`hessian`",
    "strict": "strict dtype and rank promotion",
    "nans": "`jax_debug_nans`",
}

# The cells that raise, with what the message must say. All others work.
REFUSED = {
    **{("control", kind): r"only ODEs.*to_ode\(\)" for kind in KINDS},
    **{
        ("backsolve", kind): "cannot retrace a random.*RecursiveCheckpointAdjoint"
        for kind in RANDOMISED
    },
}

# The cells that point to a section of the page.
NOTES = {
    **{("control", kind): "Controls" for kind in KINDS},
    **{
        ("backsolve", kind): "Backsolve"
        for kind in [ps.EK1, ps.BlockEK1, ps.ParaIEKS, *RANDOMISED]
    },
    **{("half", kind): "HalfSolver" for kind in RANDOMISED},
}


def all_but(*kinds):
    return [kind for kind in KINDS if kind not in kinds]


def works(*rows, **options):
    """Runs a test on each `config` for which these rows work."""
    return _parametrise(rows, refused=False, **options)


def refuses(row, **options):
    """Runs a test on each `config` that refuses this row."""
    return _parametrise([row], refused=True, **options)


def _parametrise(rows, *, refused, only=KINDS, quick=(), exhaustive=()):
    def marks(config):
        if config.exhaustive or config.kind in exhaustive:
            return [pytest.mark.exhaustive]
        return [pytest.mark.quick] if config.kind in quick else []

    configs = [
        config
        for config in CONFIGS
        if config.in_matrix
        and config.kind in only
        and not set(rows) & set(config.without)
        and all(((row, config.kind) in REFUSED) == refused for row in rows)
    ]

    def decorate(test):
        test.cells = {(row, config.kind) for row in rows for config in configs}
        cases = [pytest.param(x, id=x.name, marks=marks(x)) for x in configs]
        return pytest.mark.parametrize("config", cases)(test)

    return decorate
