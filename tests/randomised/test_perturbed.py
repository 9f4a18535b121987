import io
import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, exhaustive, pid

KEY = jax.random.key(0)
DECAY = diffrax.ODETerm(decay)
LINEAR = diffrax.ODETerm(lambda t, y, rate: rate * y)
SPLIT_DECAY = diffrax.MultiTerm(*[diffrax.ODETerm(lambda t, y, args: -y / 2)] * 2)
STILL = diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y))
SPRING = (diffrax.ODETerm(lambda t, v, args: v), DECAY)
NEWTON = optx.Newton(rtol=1e-10, atol=1e-10)


class Trapezoid(diffrax.AbstractSolver):
    """A user's own solver: Heun's method, which claims the order that it is given."""

    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation
    claim: int | None = 2

    def order(self, terms):
        return self.claim

    def func(self, terms, t0, y0, args):
        return terms.vf(t0, y0, args)

    def init(self, terms, t0, t1, y0, args):
        return None

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        first = terms.vf_prod(t0, y0, args, terms.contr(t0, t1))
        second = terms.vf_prod(t1, y0 + first, args, terms.contr(t0, t1))
        y1 = y0 + (first + second) / 2
        return y1, None, dict(y0=y0, y1=y1), None, RESULTS.successful


def perturbed(solver, scale=1.0, key=KEY):
    return ps.Perturbed(solver, key=key, scale=scale)


def draws(num_steps):
    keys = [jax.random.fold_in(KEY, n) for n in range(num_steps)]
    return np.array([jax.random.normal(key, (1,))[0] for key in keys])


def linear_solve(rate, scale, h, order, num_steps):
    """With as many stages as its order, a step is the Taylor polynomial's."""
    growth = sum((rate * h) ** k / math.factorial(k) for k in range(order + 1))
    y = 1.0
    for white in draws(num_steps):
        y = growth * y + scale * h ** (order + 0.5) * white
    return y


@pytest.mark.parametrize(
    "solver, order, terms",
    [
        (diffrax.KenCarp4(root_finder=NEWTON), 4, SPLIT_DECAY),
        exhaustive(diffrax.Tsit5(), 5, DECAY),
        exhaustive(diffrax.SemiImplicitEuler(), 1, SPRING),
        exhaustive(Trapezoid(), 2, DECAY),
        exhaustive(diffrax.Dopri8(), 8, DECAY),
        exhaustive(diffrax.Kvaerno3(root_finder=NEWTON), 3, DECAY),
        exhaustive(diffrax.ImplicitEuler(NEWTON), 1, DECAY),
        exhaustive(diffrax.HalfSolver(diffrax.Heun()), 2, DECAY),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_spread_has_the_solvers_order(solver, order, terms):
    y0 = (1.0, 0.0) if terms is SPRING else 1.0
    # The noise of each unit of time decays, or on the spring only turns.
    variance = 1 if terms is SPRING else (1 - np.exp(-2)) / 2
    solver, steps, spreads = perturbed(solver, 3), np.array([1 / 16, 1 / 32]), []
    for h in jnp.array(steps):
        sol = ps.probsolve(terms, solver, 0, 1, h, y0, num_samples=2000, max_steps=32)
        spreads.append(np.mean(jax.tree.leaves(sol.posterior.std)))
    # Sampling leaves 1.6%, and the sum exceeds the integral by h / 2.
    assert_close(np.array(spreads), 3 * steps**order * variance**0.5, rtol=0.09)
    assert np.log2(spreads[0] / spreads[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.quick
def test_euler_has_its_exact_moments_in_backward_time():
    y0, h, count = dict(a=jnp.ones(2), b=jnp.array(3.0)), 0.25, 20_000
    solver = perturbed(diffrax.Euler(), 2)
    saveat = diffrax.SaveAt(ts=jnp.array([0.75, 0.5, 0.25, 0]))
    sol = ps.probsolve(DECAY, solver, 1, 0, -h, y0, saveat=saveat, num_samples=count)
    growth = (1 + h) ** np.arange(5)
    variance = 4 * h**3 * np.cumsum(growth[:-1] ** 2)
    assert_close(sol.ys["b"], 3 * growth[1:], atol=4 * (variance[-1] / count) ** 0.5)
    correlation = np.asarray(sol.posterior.cov) / variance[:, None, None]
    assert_close(
        correlation, np.tile(np.eye(3), (4, 1, 1)), atol=4 * (2 / count) ** 0.5
    )


@pytest.mark.parametrize(
    "kind, order, adjoint",
    [
        (diffrax.Bosh3, 3, "ForwardMode"),
        (diffrax.Euler, 1, "RecursiveCheckpointAdjoint"),
        exhaustive(diffrax.Bosh3, 3, "RecursiveCheckpointAdjoint"),
        exhaustive(diffrax.Bosh3, 3, "DirectAdjoint"),
    ],
)
def test_values_and_gradients_have_their_closed_form(kind, order, adjoint):
    # `Bosh3` caches its last stage. The finished member of the batch steps by zero.
    def end(x, t1):
        solver, options = perturbed(kind(), x[1]), dict(max_steps=4)
        options["adjoint"] = getattr(diffrax, adjoint)()
        options["saveat"] = diffrax.SaveAt(ts=t1[None])
        sol = diffrax.diffeqsolve(LINEAR, solver, 0, t1, 0.5, 1.0, x[0], **options)
        return sol.ys[0]

    def total(x):
        return (jnp.sum(jax.vmap(end, (None, 0))(x, jnp.array([0.5, 2.0]))),) * 2

    def expected(x):
        return sum(linear_solve(*x, 0.5, order, count) for count in (1, 4))

    derivative = jax.jacfwd if adjoint == "ForwardMode" else jax.grad
    compiled = jax.jit(derivative(total, has_aux=True))
    for x in np.array([[-1.0, 2.0], [-1.0, 0.0]]):
        complex_steps = [expected(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(2)]
        assert_close(compiled(x), (np.array(complex_steps), expected(x)), rtol=1e-12)


def test_an_implicit_solver_takes_the_controllers_tolerances():
    term = diffrax.ODETerm(lambda t, y, args: -1e4 * (y - jnp.cos(t)) - jnp.sin(t))

    def solve(solver):
        controller = pid(1e-6)
        return diffrax.diffeqsolve(
            term, solver, 0, 2, None, 1.0, stepsize_controller=controller
        )

    plain, quiet = solve(diffrax.Kvaerno5()), solve(perturbed(diffrax.Kvaerno5(), 0))
    assert_close(quiet.ys, plain.ys, rtol=1e-13)
    assert quiet.stats == plain.stats
    noisy = solve(perturbed(diffrax.Kvaerno5()))
    assert 0 < abs(noisy.ys - plain.ys) and abs(noisy.ys - np.cos(2)) < 1e-5


def test_the_controller_sees_the_size_of_the_noise_but_not_the_draw():
    saveat, controller = diffrax.SaveAt(t0=True, steps=True), pid(0, 0.01)
    solver = perturbed(diffrax.Heun(), 2)
    sol = diffrax.diffeqsolve(
        STILL, solver, 0, 4, 1, 0.0, saveat=saveat, stepsize_controller=controller
    )
    count = int(sol.stats["num_accepted_steps"])
    sizes = 2 * np.diff(sol.ts[: count + 1]) ** 2.5
    assert sol.stats["num_rejected_steps"] > 0 and 0.007 < sizes.max() <= 0.01
    # No draw was skipped, although some exceed the tolerance.
    expected = sizes * draws(count)
    assert np.abs(expected).max() > 0.01
    assert_close(np.diff(sol.ys[: count + 1]), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "solver",
    [diffrax.HalfSolver(diffrax.Euler()), exhaustive(diffrax.Tsit5())],
    ids=["HalfSolver", "Tsit5"],
)
def test_the_interpolant_joins_the_perturbed_states(solver, float32):
    ts, y0 = jnp.linspace(0, 1, 5), (jnp.ones(2), jnp.array(2.0))
    subs = [diffrax.SubSaveAt(t0=True, steps=True), diffrax.SubSaveAt(ts=ts)]
    options = dict(saveat=diffrax.SaveAt(subs=subs, dense=True), max_steps=4)
    sol = diffrax.diffeqsolve(DECAY, perturbed(solver, 50), 0, 1, 0.25, y0, **options)
    steps, saved = sol.ys
    assert saved[0].dtype == jnp.float32
    assert_close(saved, steps, atol=1e-6)
    assert_close(sol.evaluate(ts[2]), jax.tree.map(lambda y: y[2], steps), atol=1e-6)


def test_between_the_steps_the_noise_is_spread_evenly():
    term = diffrax.ODETerm(lambda t, y, args: 3 * t**2)
    solver, saveat = perturbed(diffrax.Bosh3()), diffrax.SaveAt(dense=True)
    sol = diffrax.diffeqsolve(term, solver, 0, 1, 1, 0.0, saveat=saveat, max_steps=1)
    noise = draws(1)[0]
    assert sol.evaluate(0.25) == pytest.approx(0.25**3 + noise / 4)
    assert sol.derivative(0.25) == pytest.approx(3 * 0.25**2 + noise)


def test_each_member_meets_an_event_on_its_own_path():
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.5, NEWTON)
    solver, y0 = perturbed(diffrax.SemiImplicitEuler(), 0.2), (1.0, 0.0)
    sol = ps.probsolve(SPRING, solver, 0, 5, 0.1, y0, event=event, num_samples=8)
    assert sol.result == RESULTS.event_occurred
    assert_close(sol.posterior.samples[0], np.full((8, 1), 0.5), atol=1e-9)
    assert 0.005 < np.std(sol.posterior.sample_ts) < 0.1


def test_an_ensemble_resumes():
    solver = perturbed(diffrax.SemiImplicitEuler())
    saveat = diffrax.SaveAt(t1=True, solver_state=True)

    def solve(t0, t1, y0, **options):
        span = np.array([t0, t1, 0.25])
        y0 = tuple(np.reshape(x, ()) for x in y0)
        return ps.probsolve(SPRING, solver, *span, y0, saveat=saveat, **options)

    whole, first = solve(0, 2, (1.0, 0.0)), solve(0, 1, (1.0, 0.0))
    second = solve(1, 2, first.ys, solver_state=first.solver_state)
    assert_close(second.posterior.samples, whole.posterior.samples, atol=1e-14)


@pytest.mark.parametrize("grid", [exhaustive(None), np.array([0, 0.1, 0.4, 0.5, 1])])
def test_a_chunk_gets_the_noise_of_its_euler_steps(grid):
    chunked = ps.ChunkedEuler(2, grid=grid)
    controller = diffrax.StepTo([0, 0.5, 1]) if grid is None else chunked.step_to()
    options = dict(stepsize_controller=controller, saveat=diffrax.SaveAt(steps=True))
    solver = perturbed(chunked, 2)
    sol = diffrax.diffeqsolve(DECAY, solver, 0, 1, None, 1.0, max_steps=2, **options)
    lengths, y = np.diff(np.linspace(0, 1, 5) if grid is None else grid), 1
    for hs, white, actual in zip(lengths.reshape(2, 2), draws(2), sol.ys, strict=True):
        y = np.prod(1 - hs) * y + 2 * np.sum(hs**3) ** 0.5 * white
        assert actual == pytest.approx(y, rel=1e-12)


def test_a_step_that_is_not_finite_fails_or_is_retried():
    term = diffrax.ODETerm(lambda t, y, args: -jnp.sqrt(y))
    solver = perturbed(diffrax.Heun(), 1e-6)
    # NaN would count as a change of sign.
    event = diffrax.Event(lambda t, y, args, **_: y + 1)
    options = dict(saveat=diffrax.SaveAt(ts=jnp.array([0, 1.0])), throw=False)
    sol = diffrax.diffeqsolve(term, solver, 0, 1.5, 1.5, 1.0, event=event, **options)
    assert sol.result == RESULTS.nonfinite and sol.ys.tolist() == [1, np.inf]
    options["stepsize_controller"] = pid(1e-5)
    sol = diffrax.diffeqsolve(term, solver, 0, 1.5, 1.5, 1.0, **options)
    assert sol.result == RESULTS.successful
    assert_close(sol.ys, np.array([1, 0.25]), rtol=1e-4)


def test_fit_scale_minimises_the_bhattacharyya_distance():
    def powers(h, count):
        matrix = np.array([[1, h], [-h, 1 - h**2]])
        return np.array([np.linalg.matrix_power(matrix, n) for n in range(count + 1)])

    coarse, fine = powers(0.1, 20), powers(0.05, 40)[::2]
    error = 2 * np.abs(coarse - fine)[1:, :, 0]
    unit_variance = 0.1**3 * np.cumsum(np.sum(coarse[:-1] ** 2, axis=2), axis=0)

    def distance(scale):
        variance = scale**2 * unit_variance
        return np.sum(np.log((variance + error**2) / (np.sqrt(variance) * error)))

    expected = scipy.optimize.minimize_scalar(distance, bounds=(1e-4, 10)).x
    solver = perturbed(diffrax.SemiImplicitEuler())
    solver = ps.fit_scale(SPRING, solver, 0, 2, 0.1, (1.0, 0.0), num_samples=2000)
    assert solver.scale == pytest.approx(expected, rel=0.05)


def test_a_new_key_or_scale_or_a_stored_solver_recompiles_nothing():
    traces = []
    term = diffrax.ODETerm(lambda t, y, args: traces.append(t) or -y)

    def solve(solver):
        saveat = diffrax.SaveAt(t1=True, dense=True)
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.5, 1.0, saveat=saveat)

    solver, other = perturbed(Trapezoid()), jax.random.key(1)
    first, count, file = solve(solver), len(traces), io.BytesIO()
    eqx.tree_serialise_leaves(file, solver)
    file.seek(0)
    like = perturbed(Trapezoid(), 2, other)
    assert solve(like).ys != first.ys
    again = solve(eqx.tree_deserialise_leaves(file, like))
    assert again.ys == first.ys and len(traces) == count
    assert jax.tree.structure(again) == jax.tree.structure(first)


def test_backsolving_and_a_bad_traced_scale_are_refused():
    @eqx.filter_jit
    @jax.grad
    def gradient(y0, scale):
        solver, adjoint = perturbed(diffrax.Euler(), scale), diffrax.BacksolveAdjoint()
        return diffrax.diffeqsolve(DECAY, solver, 0, 1, 0.5, y0, adjoint=adjoint).ys[0]

    assert gradient(jnp.array(1.0), jnp.array(0.0)) == pytest.approx(0.25)
    for scale, message in [(1.0, "cannot retrace"), (-1.0, "not negative")]:
        with pytest.raises(Exception, match=message):
            gradient(jnp.array(1.0), jnp.array(scale))


@pytest.mark.quick
@pytest.mark.parametrize(
    "build, message",
    [
        (ps.EK0, "`EK0` is probabilistic"),
        (ps.ParaIEKS, "`ParaIEKS` is probabilistic"),
        (lambda: ps.ProbAdamsBashforth(2, key=KEY), "without `Perturbed`"),
        (lambda: perturbed(diffrax.Euler()), "`Perturbed` is probabilistic"),
        (lambda: diffrax.HalfSolver(diffrax.HalfSolver(ps.EK1())), "`EK1` is"),
        (diffrax.LeapfrogMidpoint, "`solver` must be a one-step"),
        (lambda: diffrax.HalfSolver(diffrax.ReversibleHeun()), "`ReversibleHeun`"),
        (lambda: diffrax.HalfSolver(diffrax.Kvaerno3()), "`root_finder="),
        (lambda: diffrax.Tsit5, "not a class"),
    ],
)
def test_an_unsuitable_solver_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        perturbed(build())


@pytest.mark.quick
def test_what_the_noise_does_not_suit_is_refused():
    path = diffrax.VirtualBrownianTree(0, 1, 0.01, (), KEY)
    for terms, solver, message in [
        (diffrax.ControlTerm(decay, path), diffrax.Euler(), "`terms` holds Brownian"),
        (ps.MassMatrixTerm(decay, 0.0), ps.ChunkedImplicitEuler(), "the bare solver"),
        (DECAY, Trapezoid(None), "`solver` must have an order"),
    ]:
        with pytest.raises(ValueError, match=message):
            diffrax.diffeqsolve(terms, perturbed(solver), 0, 1, 0.1, 1.0)
    with pytest.raises(TypeError, match="`solver_state`"):
        solver = perturbed(diffrax.Euler())
        diffrax.diffeqsolve(DECAY, solver, 0, 1, 0.1, 1.0, solver_state=())
    for solver, message in [
        (diffrax.Kvaerno3(), "`root_finder="),
        (ps.ChunkedEuler(grid=[0, 1]), "no `grid`"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.fit_scale(DECAY, perturbed(solver), 0, 1, 0.1, 1.0)
