"""The sharded example, on one device, on several, and on several processes."""

import contextlib
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

import probsolvers as ps
from examples import sharded_training as example

ROOT = Path(__file__).parent.parent
COLLECTIVE = re.compile(
    r" (all-[a-z-]+|collective-[a-z-]+|reduce-scatter[a-z-]*|send|recv)\("
)


def collectives_in_loops(program):
    """Those in the body or the condition of a loop, or in anything that these call."""
    computations = dict(
        re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", str(program), re.M | re.S)
    )
    pending = set(re.findall(r"(?:body|condition)=(%[\w.-]+)", str(program)))
    assert pending
    inside = {}
    while pending:
        name = pending.pop()
        inside[name] = computations[name]
        mentioned = set(re.findall(r"%[\w.-]+", inside[name]))
        pending |= {x for x in mentioned if x in computations and x not in inside}
    return COLLECTIVE.findall("\n".join(inside.values()))


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def run_together(folder, *flags):
    """Runs the example once for each string of flags, and gives what each run found."""
    folder.mkdir()
    # A proxy would take the coordinator's traffic off the loopback interface.
    environment = {k: v for k, v in os.environ.items() if "_proxy" not in k.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    environment |= {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    worker = [sys.executable, "-m", "tests.sharding_worker"]
    logs = [folder / f"{i}.log" for i in range(len(flags))]
    with contextlib.ExitStack() as stack:
        children = []
        for log, own in zip(logs, flags, strict=True):
            child = subprocess.Popen(
                [*worker, log.with_suffix(".npz"), "--quick", *own.split()],
                cwd=ROOT,
                env=environment,
                stdout=stack.enter_context(log.open("w")),
                stderr=subprocess.STDOUT,
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        with contextlib.suppress(subprocess.TimeoutExpired):
            for child in children:
                if child.wait(timeout=400) != 0:
                    break
    outputs = [log.read_text(encoding="utf-8") for log in logs]
    assert all(child.returncode == 0 for child in children), "\n".join(outputs)
    return [
        dict(np.load(log.with_suffix(".npz")), output=output)
        for log, output in zip(logs, outputs, strict=True)
    ]


def test_collectives_are_found_only_where_a_loop_reaches_them():
    program = """
%called (x: f32[]) -> f32[] {
  ROOT %y = f32[] all-gather(%x)
}
%step (x: f32[]) -> f32[] {
  ROOT %y = f32[] call(%x), to_apply=%called
}
%go_on (x: f32[]) -> pred[] {
  ROOT %y = pred[] collective-permute-start(%x)
}
ENTRY %main (x: f32[]) -> f32[] {
  %y = f32[] while(%x), condition=%go_on, body=%step
  ROOT %z = f32[] all-reduce(%y)
}
"""
    found = collectives_in_loops(program)
    assert sorted(found) == ["all-gather", "collective-permute-start"]


# One test, because pytest-xdist would repeat a shared fixture in each of its workers.
def test_devices_and_processes_train_as_one_device_does_without_waiting(tmp_path):
    plain = eqx.filter_jit(eqx.filter_value_and_grad(example.mean_square))
    loss, gradient = plain(*example.make_problem(quick=True))
    gradient, _ = ravel_pytree(gradient)
    assert np.isfinite(loss) and np.all(np.abs(gradient) > 0)

    (devices,) = run_together(tmp_path / "devices", "--devices 4")
    cluster = f"--devices 1 --coordinator {free_address()} --num-processes 2"
    processes = run_together(
        tmp_path / "processes", f"{cluster} --process-id 0", f"{cluster} --process-id 1"
    )

    runs = [devices, *processes]
    assert [run["rows"].tolist() for run in runs] == [[0, 2, 4, 6], [0], [4]]
    for run in runs:
        np.testing.assert_allclose(run["loss"], loss, rtol=1e-9)
        np.testing.assert_allclose(run["gradient"], gradient, rtol=1e-9)

        losses = [float(x) for x in re.findall(r"loss: (\S+)", run["output"])]
        assert losses[-1] < losses[0] / 10

        assert "all-reduce" in str(run["program"])
        assert collectives_in_loops(run["program"]) == []

        # Only the last device's share is bad, yet every process must hear of it.
        assert run["failure"] == "A solve failed at step 0."

    # The control: without `shard_map`, the devices agree at each step whether to go on.
    assert "all-reduce" in collectives_in_loops(devices["plain_program"])


def test_a_root_has_its_derivative_inside_shard_map():
    grid, rates = np.linspace(0, 1, 5), np.array([0.5, 3.0])

    def end(rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return ps.solve_on_grid(term, ps.ChunkedImplicitEuler(2), grid, 1.0, rate).ys[
            -1
        ]

    @jax.jit
    @jax.shard_map(
        mesh=Mesh(jax.devices()[:1], ("batch",)),
        in_specs=PartitionSpec("batch"),
        out_specs=PartitionSpec("batch"),
        check_vma=False,
    )
    def gradients(rates):
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return jax.vmap(jax.grad(end))(rates)

    np.testing.assert_allclose(gradients(rates), -((1 + rates / 4) ** -5), rtol=1e-9)


@pytest.mark.quick
def test_a_replicated_operator_has_its_gradient_under_the_checks_of_shard_map():
    blocks, vectors = np.random.default_rng(0).normal(size=(2, 3, 2, 2))

    def loss(blocks, vector):
        return (ps.BlockBidiagonalOperator(blocks, blocks[1:]).mv(vector) ** 2).sum()

    @jax.shard_map(
        mesh=Mesh(jax.devices()[:1], ("batch",)),
        in_specs=(PartitionSpec(), PartitionSpec("batch")),
        out_specs=PartitionSpec(),
    )
    def total(blocks, vectors):
        return jax.lax.psum(jax.vmap(loss, (None, 0))(blocks, vectors).sum(), "batch")

    def dense(blocks):
        matrix = ps.BlockBidiagonalOperator(blocks, blocks[1:]).as_matrix()
        return ((matrix @ vectors.reshape(6, 2)) ** 2).sum()

    found = jax.jit(jax.grad(total))(blocks, np.moveaxis(vectors, -1, 0))
    np.testing.assert_allclose(found, jax.grad(dense)(blocks), rtol=1e-12)
