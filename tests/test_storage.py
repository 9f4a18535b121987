"""`save` and `load`. `test_promises` opens the other files in `stored`."""

import io
import resource
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import probsolvers as ps

from .helpers import assert_close, decay, on_grid, probsolve, solve
from .test_promises import STORED

MATCHED = ps.EK0(3, calibration=ps.ErrorMatchedScale())
SPRING = ps.SecondOrderTerm(lambda t, y, v, args: -y)
WRITERS = pytest.mark.parametrize("write", [eqx.tree_serialise_leaves, ps.save])


def exact(t):
    phase = t + jnp.array([0.0, 1.0])
    return jnp.sin(phase), jnp.cos(phase)


def swing(t0, t1, y0, via=ps.probsolve, **options):
    saveat = diffrax.SaveAt(t1=True, dense=True, solver_state=True)
    span = dict(t0=t0, t1=t1, dt0=(t1 - t0) / 4, max_steps=4)
    return solve(SPRING, MATCHED, y0, saveat=saveat, via=via, **span, **options)


def last(ys):
    return jax.tree.map(lambda x: x[..., -1, :], ys)


def true_error(sol, t):
    return np.concatenate(exact(t)) - np.concatenate(last(sol.ys), axis=-1)


@pytest.fixture(scope="module")
def like():
    return eqx.filter_eval_shape(swing, 2.0, 1.0, exact(2.0))


@pytest.fixture(scope="module")
def released(like):
    """Backward solves by `probsolve` and `diffeqsolve`, and then a user's model."""
    plain = eqx.filter_eval_shape(swing, 2.0, 1.0, exact(2.0), diffrax.diffeqsolve)
    model = eqx.nn.Linear(2, 1, key=jax.random.key(1))
    return ps.load(STORED / "matched_solutions.eqx", [like, plain, model])


def test_released_matched_solutions_open(released):
    matched, plain, model = released
    assert eqx.tree_equal(model, eqx.nn.Linear(2, 1, key=jax.random.key(0)))
    assert_close(matched.evaluate(1.4), plain.evaluate(1.4), atol=1e-12)
    assert_close(matched.evaluate(1.4), exact(1.4), atol=2e-3)
    error = np.concatenate(last(matched.posterior.error))
    assert_close(matched.solver_state.error, error, rtol=1e-8)
    assert_close(error, true_error(matched, 1.0), rtol=2e-2)


def test_a_released_matched_solution_resumes(released):
    first = released[0]
    sol = swing(1.0, 0.0, last(first.ys), solver_state=first.solver_state)
    error = np.concatenate(last(sol.posterior.error))
    assert_close(error, true_error(sol, 0.0), rtol=2e-2)


def test_a_released_batch_opens(like):
    """Its members came to `t=1` from either side."""

    def batched(x):
        is_array = isinstance(x, jax.ShapeDtypeStruct)
        return jax.ShapeDtypeStruct((2, *x.shape), x.dtype) if is_array else x

    batch = ps.load(STORED / "matched_batch.eqx", jax.tree.map(batched, like))
    assert_close(batch.solver_state.error, true_error(batch, 1.0), rtol=2e-2)


@WRITERS
def test_a_converted_solution_is_stored_again(write, released, tmp_path):
    write(tmp_path / "sol", released)
    assert eqx.tree_equal(ps.load(tmp_path / "sol", released), released)


def end_of(solver, grid, y0, **options):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    sol = solve(decay, solver, y0, saveat=saveat, **on_grid(grid), **options)
    return sol.ys, sol.solver_state


@WRITERS
def test_released_states_keep_their_direction_and_counts(write, tmp_path):
    solvers = [ps.EK1(3), ps.ParaIEKS(3, window_size=2, parallel=False)]
    grid, y0 = [1, 0.9, 0.7, 0.65, 0.5, 0.3, 0.2, 0.0], jnp.exp(-jnp.ones(1))
    like = eqx.filter_eval_shape(lambda: [end_of(x, grid, y0) for x in solvers])
    (ys, state), (_, window) = loaded = ps.load(STORED / "states.eqx", like)
    assert state.direction == window.filter.direction == -1
    assert window.num_changes == 6
    write(tmp_path / "states", loaded)
    assert eqx.tree_equal(ps.load(tmp_path / "states", like), loaded)
    # It turns round, so a lost direction would give the slope the wrong sign.
    ys, _ = end_of(solvers[0], [0.0, 0.1, 0.2], ys[0], solver_state=state)
    assert_close(ys[0], np.exp(-0.2), atol=1e-4)


def test_a_classical_solution_makes_the_round_trip(tmp_path):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    sol = probsolve(decay, diffrax.Tsit5(), 1.0, dt0=0.25, saveat=saveat)
    ps.save(tmp_path / "sol", sol)
    loaded = ps.load(tmp_path / "sol", eqx.filter_eval_shape(lambda: sol))
    assert eqx.tree_equal(loaded, sol)
    assert_close(loaded.posterior.error, np.exp(-1) - sol.ys, rtol=1e-2)


def leaves(x):
    return dict(
        jax=jnp.full((2, 1), x, jnp.float32),
        half=jnp.full(2, x, jnp.bfloat16),
        numpy=[np.full(2, x), np.float32(x), np.zeros(0)],
        python=(bool(x), x, x / 3, x * 1j),
        other=[decay, "text", None],
    )


def with_keys(x):
    key = jax.random.key(x)
    keys = [key, jax.random.split(jax.random.key(x, impl="rbg"))]
    return [leaves(x), keys, ps.Perturbed(diffrax.Heun(), key=key, scale=x / 2)]


@pytest.mark.quick
@WRITERS
@pytest.mark.parametrize("tree, blank", [(leaves(1), leaves(0)), (1.5, 0.0), ([], [])])
def test_every_kind_of_leaf(write, tree, blank):
    file = io.BytesIO()
    file.write(b"a header of the user's\n")
    write(file, tree)
    file.seek(0)
    file.readline()
    loaded = ps.load(file, blank)
    assert eqx.tree_equal(loaded, tree, typematch=True)


@pytest.mark.quick
def test_version_2_opens(tmp_path):
    ps.save(tmp_path / "fresh", with_keys(1))
    for path in [STORED / "version_2.eqx", tmp_path / "fresh"]:
        for like in [with_keys(0), eqx.filter_eval_shape(with_keys, 0)]:
            assert eqx.tree_equal(ps.load(path, like), with_keys(1))


@pytest.mark.quick
@WRITERS
@pytest.mark.parametrize("given, found", [("a", "a.eqx"), ("a.bin", "a.bin")])
def test_paths(write, given, found, tmp_path):
    write(str(tmp_path / given), 1)
    assert [x.name for x in tmp_path.iterdir()] == [found]
    assert ps.load(str(tmp_path / given), 0) == ps.load(tmp_path / found, 0) == 1


@pytest.mark.quick
@WRITERS
@pytest.mark.parametrize(
    "like, message",
    [
        ([np.zeros(2), 0.0, 0.0], r"`tree\[2\]` is in `like`, but not in the file"),
        ([np.zeros(2)], r"`(tree\[1\]|array 2 of 2)` is in the file, but not in"),
        ([np.zeros(3), 0.0], r"`tree\[0\]` has shape \(2,\) in the file, but \(3,\)"),
        ([0.0, 0.0], r"`tree\[0\]` has shape \(2,\) in the file, but \(\)"),
        ([np.zeros(2, "float32"), 0.0], r"`tree\[0\]` has dtype float64 .* float32"),
        ([np.zeros(2), 0], r"`tree\[1\]` has dtype float64 in the file, but int"),
    ],
)
def test_a_mismatch_is_refused(write, like, message, tmp_path):
    write(tmp_path / "a", [np.ones(2), 0.5])
    with pytest.raises(ValueError, match=message):
        ps.load(tmp_path / "a", like)


@pytest.mark.quick
@WRITERS
def test_a_truncated_file_is_refused(write):
    file = io.BytesIO()
    write(file, np.ones(9))
    with pytest.raises(ValueError, match="Cannot read"):
        ps.load(io.BytesIO(file.getvalue()[:-8]), np.ones(9))


@pytest.mark.quick
def test_other_refusals(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, version=4)
    with pytest.raises(ValueError, match="version 4.*Upgrade"):
        ps.load(path, 0)
    with path.open("wb") as file:
        ps.save(file, 1)
        ps.save(file, 2)
    with pytest.raises(ValueError, match="several trees"):
        ps.load(path, 0)
    ps.save(path, dict(a=1))
    with pytest.raises(TypeError, match=r"`tree\['a'\]` must be a number"):
        ps.save(path, dict(a=np.array([None])))
    with pytest.raises(ValueError, match=r"`tree\['b'\]` is in `like`"):
        ps.load(path, dict(b=0))
    assert ps.load(path, dict(a=0)) == dict(a=1)


@pytest.mark.quick
def test_a_save_that_fails_leaves_the_old_file_whole(tmp_path):
    ps.save(tmp_path / "a", np.ones(3))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**26, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            ps.save(tmp_path / "a", np.zeros(2**24))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [x.name for x in tmp_path.iterdir()] == ["a.eqx"]
    assert_close(ps.load(tmp_path / "a", np.zeros(3)), np.ones(3))


@pytest.mark.quick
def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    target, link = tmp_path / "a.eqx", tmp_path / "latest.eqx"
    ps.save(target, 1)
    target.chmod(0o640)
    link.symlink_to(target)
    ps.save(link, 2)
    assert link.is_symlink() and ps.load(target, 0) == 2
    assert target.stat().st_mode & 0o777 == 0o640


WITH_A_LATER_LINEAX = """
import sys
import jax, jax.numpy as jnp, lineax

class Later(lineax.RESULTS):
    new_failure = "One more."

lineax.RESULTS = Later
import diffrax, probsolvers as ps

RESULTS = diffrax.RESULTS
assert int(RESULTS.event_occurred._value) == 12
like = jax.tree.map(lambda x: jnp.stack([x, x]), RESULTS.successful)
for path in sys.argv[1:]:
    first, second = (jax.tree.map(lambda x: x[i], ps.load(path, like)) for i in (0, 1))
    assert first == RESULTS.event_occurred and second == RESULTS.nonfinite, path
"""


def test_results_keep_their_names_when_lineax_adds_one(tmp_path):
    both = (diffrax.RESULTS.event_occurred, diffrax.RESULTS.nonfinite)
    batch = jax.tree.map(lambda *xs: jnp.stack(xs), *both)
    ps.save(tmp_path / "3", batch)
    eqx.tree_serialise_leaves(tmp_path / "1", batch)
    paths = [tmp_path / "1", STORED / "version_2_results.eqx", tmp_path / "3"]
    subprocess.run([sys.executable, "-c", WITH_A_LATER_LINEAX, *paths], check=True)


@pytest.mark.quick
def test_a_member_that_like_lacks_is_refused(tmp_path):
    ps.save(tmp_path / "a", diffrax.RESULTS.event_occurred)
    with pytest.raises(ValueError, match="`event_occurred` in the file"):
        ps.load(tmp_path / "a", lx.RESULTS.successful)
