"""What each release stored with its own defaults, by `solved(name, 0, 1, Y0)`.

Beside each solution, the file has the mean and the std that its release gave.
"""

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest

import probsolvers as ps

from .helpers import assert_close, decay, pid, probsolve
from .test_promises import STORED, round_trip

# As many components as saved times, so that shapes tell few arrays apart.
Y0, KEY = np.array([1.0, 2.0]), jax.random.key(0)
SOLVERS = {
    "EK0": lambda **options: ps.EK0(2, **options),
    "ParaIEKS": lambda: ps.ParaIEKS(2, window_size=4, parallel=False),
    "Moulton": lambda: ps.ProbAdamsMoulton(2, key=KEY),
    "Perturbed": lambda: ps.Perturbed(diffrax.Bosh3(), key=KEY),
}
FILES = [(1, "EK0"), (1, "ParaIEKS"), (1, "Moulton"), *((2, x) for x in SOLVERS)]


def solved(name, t0, t1, y0, solver_state=None, **options):
    solver, is_filter = SOLVERS[name](**options), name in ("EK0", "ParaIEKS")
    sol = probsolve(
        *(decay, solver, y0, t0, t1),
        saveat=diffrax.SaveAt(t0=True, t1=True, dense=is_filter, solver_state=True),
        stepsize_controller=pid(1e-2, 1e-2),
        solver_state=solver_state,
        max_steps=16,
        num_samples=None if is_filter else 4,
    )
    return solver, sol, sol.posterior.mean, sol.posterior.std


def stored(version, name, **options):
    like = eqx.filter_eval_shape(solved, name, 0.0, 1.0, Y0, **options)
    return ps.load(STORED / f"defaults_{version}_{name}.eqx", like), like


@pytest.mark.parametrize("version, name", FILES)
def test_it_opens_whole(version, name):
    (solver, sol, mean, std), like = stored(version, name)
    assert_close((sol.posterior.mean, sol.posterior.std), (mean, std), rtol=1e-12)
    assert_close(sol.ys[1], Y0 / np.e, rtol=0.05)
    assert getattr(solver, "scale", 1) == 1
    again = round_trip((solver, sol, mean, std), like)
    assert eqx.tree_equal(again, (solver, sol, mean, std))


@pytest.mark.sampled("Moulton")
@pytest.mark.parametrize("name", SOLVERS)
def test_it_resumes_with_the_new_default(name):
    (_, first, _, _), _ = stored(2, name)
    _, sol, mean, std = solved(name, 1.0, 2.0, first.ys[1], first.solver_state)
    # The state holds no error, so its `y0` counts as exact.
    assert_close(np.abs(first.ys[1] / np.e - mean[1]), std[1], rtol=0.2)


def test_smooth_takes_it_with_the_calibration_that_made_it():
    (_, sol, mean, std), _ = stored(2, "EK0")
    with pytest.raises(ValueError, match="stored `sol`.*`like`"):
        ps.smooth(sol, [0.0, 1.0])
    (_, sol, _, _), _ = stored(2, "EK0", calibration=ps.DynamicScale())
    posterior = ps.smooth(sol, [0.0, 1.0])
    assert_close((posterior.mean, posterior.std), (mean, std), rtol=1e-8)


@pytest.mark.quick
def test_a_solver_has_the_scale_that_was_stored():
    plain, scaled = (ps.ProbAdamsBashforth(1, key=KEY, scale=x) for x in (None, 0.5))
    loaded = round_trip([plain, scaled, plain], [plain, plain, scaled])
    assert [x.scale for x in loaded] == [None, 0.5, None]
