"""Train a neural ODE with its batch sharded over devices, on one machine or several.

On several machines, start one process on each, with the same flags but for its own id.
The coordinator's IP is an address of process 0's machine that the others can reach. The
connections are neither authenticated nor encrypted, so use a network that you trust.
CPU processes exchange arrays at the addresses of their host names, which must not
resolve to loopback.

Checks of the input raise whatever `throw` is, so check the data before you shard them.
The tests compare one device, four virtual CPU devices and two processes on one machine.
It has not been run on accelerators or on separate machines.
"""

import argparse

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

import probsolvers as ps

TIMES = np.linspace(0, 2, 9)


def spirals(batch_size: int) -> Float[np.ndarray, "batch times 2"]:
    """Damped oscillations. The seed is fixed, so every process makes the same ones."""
    starts = np.random.default_rng(0).normal(size=(batch_size, 2)) @ [1, 1j]
    series = np.outer(starts, np.exp((-0.2 + 1j) * TIMES))
    return np.stack([series.real, series.imag], axis=-1)


def mean_square(
    mlp: eqx.nn.MLP, batch: Float[Array, "batch times 2"]
) -> Float[Array, ""]:
    """Of the residuals. It is NaN if any solve failed."""

    def solve(y0):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, mlp: mlp(y)),
            ps.EK0(2),
            t0=TIMES[0],
            t1=TIMES[-1],
            dt0=0.1,
            y0=y0,
            args=mlp,
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-3),
            max_steps=256,
            throw=False,  # A device that raised would leave the others waiting for it.
        )

    sol = jax.vmap(solve)(batch[:, 0])
    solved = jnp.all(sol.result == diffrax.RESULTS.successful)
    return jnp.where(solved, jnp.mean((sol.ys - batch) ** 2), jnp.nan)


@eqx.filter_jit
def loss_and_gradient(
    mlp: eqx.nn.MLP, batch: Float[Array, "batch times 2"], mesh: Mesh
) -> tuple[Array, eqx.nn.MLP]:
    """Each device solves and differentiates its share alone, and then they average.

    Without `shard_map`, the devices would share one loop and meet at every step.
    """
    weights, rest = eqx.partition(mlp, eqx.is_array)

    @jax.shard_map(
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("batch")),
        out_specs=PartitionSpec(),
        check_vma=False,  # Diffrax's loops do not pass this check.
    )
    def on_each_device(weights, share):
        mlp = eqx.combine(weights, rest)
        # Equinox cannot differentiate its checkpointed loop while it sees a mesh.
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            local = eqx.filter_value_and_grad(mean_square)(mlp, share)
        return jax.lax.pmean(local, "batch")

    return on_each_device(weights, batch)


def make_problem(quick: bool) -> tuple[eqx.nn.MLP, np.ndarray]:
    width, depth, batch_size = (8, 1, 8) if quick else (32, 2, 256)
    mlp = eqx.nn.MLP(2, 2, width, depth, activation=jnp.tanh, key=jax.random.key(0))
    return mlp, spirals(batch_size)


def train(mlp: eqx.nn.MLP, data: np.ndarray, num_steps: int) -> eqx.nn.MLP:
    mesh = Mesh(jax.devices(), ("batch",))  # The devices of all the processes.
    if len(data) % mesh.size:
        raise SystemExit(f"{mesh.size} devices cannot share {len(data)} series evenly.")
    batch = jax.make_array_from_callback(
        data.shape, NamedSharding(mesh, PartitionSpec("batch")), lambda rows: data[rows]
    )
    # CPU processes must first connect within 30 s of each other, and compiling can
    # put them further apart than that. A sum over the batch connects them now.
    batch.sum().block_until_ready()

    optimiser = optax.adam(optax.cosine_decay_schedule(2e-2, num_steps))
    state = optimiser.init(eqx.filter(mlp, eqx.is_array))
    mlp, state = eqx.filter_shard((mlp, state), NamedSharding(mesh, PartitionSpec()))

    @eqx.filter_jit
    def descend(mlp, state, gradient):
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(mlp, updates), state

    print(f"Compiling for {mesh.size} device(s)...", flush=True)
    for step in range(num_steps + 1):
        loss, gradient = loss_and_gradient(mlp, batch, mesh)
        if not np.isfinite(loss):  # Every process sees this, so they all stop.
            raise SystemExit(f"A solve failed at step {step}.")
        mlp, state = descend(mlp, state, gradient)
        if step % (num_steps // 10) == 0:
            print(f"step {step:3}, loss: {float(loss):.6f}", flush=True)
    return mlp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny model and batch")
    parser.add_argument("--devices", type=int, help="virtual CPU devices per process")
    several = parser.add_argument_group("several processes (give all three, to each)")
    several.add_argument("--coordinator", help="IP:PORT at which process 0 listens")
    several.add_argument("--num-processes", type=int)
    several.add_argument("--process-id", type=int, help="counted from 0")
    options = parser.parse_args()

    jax.config.update("jax_compilation_cache_dir", ".jax_cache")
    # The next two settings must come before the first JAX array is made.
    if options.devices is not None:
        jax.config.update("jax_num_cpu_devices", options.devices)
    cluster = (options.coordinator, options.num_processes, options.process_id)
    if None not in cluster:
        jax.distributed.initialize(
            coordinator_address=options.coordinator,
            num_processes=options.num_processes,
            process_id=options.process_id,
            local_device_ids=None,  # All that this process can see.
            cluster_detection_method="deactivate",
            # By default it would listen on every interface.
            coordinator_bind_address=options.coordinator,
        )
    elif cluster != (None, None, None):
        parser.error("--coordinator, --num-processes and --process-id go together")

    train(*make_problem(options.quick), num_steps=50 if options.quick else 300)


if __name__ == "__main__":
    main()
