"""Recover the parameters of a Chaboche material from simulated cyclic tests.

Each test strains the metal at its own amplitude, and logs the stress at its own times.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jaxtyping import Array, Float

import probsolvers as ps
from probsolvers import problems

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

PROBLEM = problems.chaboche(num_units=1)
NAMES = ["modulus", "viscosity", "saturation", "saturation_rate", "hardening"]
TRUTH = {name: PROBLEM.args[name] for name in NAMES} | {"hardening": jnp.array([4.0])}
AMPLITUDES = jnp.linspace(5, 10, 4)
NOISE_STD = 0.05

Parameters = dict[str, Array]
Series = Float[Array, "tests points"]


def stresses(parameters: Parameters, grids: Series) -> Series:
    def one_test(amplitude: Array, grid: Array) -> Array:
        args = PROBLEM.args | parameters | {"amplitude": amplitude}
        solver = ps.ChunkedImplicitEuler(16)
        return ps.solve_on_grid(PROBLEM.term, solver, grid, PROBLEM.y0, args).ys[:, 0]

    return jax.vmap(one_test)(AMPLITUDES, grids)


def fit(guess: Parameters, grids: Series, data: Series, num_steps: int) -> Parameters:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, num_steps), b2=0.9)

    # Logarithms keep every parameter positive.
    def loss(logs: Parameters) -> Float[Array, ""]:
        return jnp.mean((stresses(jax.tree.map(jnp.exp, logs), grids) - data) ** 2)

    @jax.jit
    def update(
        logs: Parameters, state: optax.OptState
    ) -> tuple[Parameters, optax.OptState, Array]:
        value, gradient = jax.value_and_grad(loss)(logs)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(logs, updates), state, value

    logs = jax.tree.map(jnp.log, guess)
    state = optimiser.init(logs)
    for step in range(num_steps):
        logs, state, value = update(logs, state)
        if step % 100 == 0:
            print(f"step {step:4}: rms residual {jnp.sqrt(value):.3f}", flush=True)
    return jax.tree.map(jnp.exp, logs)


def draw(grids: Series, data: Series, before: Series, after: Series) -> None:
    strains = AMPLITUDES[:, None] * (1 - jnp.cos(2 * jnp.pi * grids)) / (2 * jnp.pi)
    _, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, x, name in zip(axes, (grids, strains), ("time", "strain"), strict=True):
        ax.plot(x[-1], before[-1], color="0.7", linestyle=":", label="first guess")
        ax.plot(x[-1], data[-1], ".", markersize=3, label="data")
        ax.plot(x[-1], after[-1], linewidth=1, label="fit")
        ax.set(xlabel=name)
    axes[0].set(ylabel="stress", title="The test with the largest amplitude")
    axes[1].legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use shorter series")
    parser.add_argument("--plot", default="chaboche.png", help="where to save it")
    options = parser.parse_args()

    num_points, num_steps = (200, 400) if options.quick else (1000, 600)
    time_key, noise_key = jax.random.split(jax.random.key(0))
    gaps = jax.random.uniform(time_key, (len(AMPLITUDES), num_points), minval=0.5)
    grids = jnp.pad(jnp.cumsum(gaps, axis=1), [(0, 0), (1, 0)])
    grids = 4 * grids / grids[:, -1:]
    simulate = jax.jit(stresses)
    data = simulate(TRUTH, grids) + NOISE_STD * jax.random.normal(
        noise_key, grids.shape
    )

    factors = dict(zip(NAMES, [0.5, 2.0, 0.5, 2.0, 0.3], strict=True))
    guess = {name: TRUTH[name] * factors[name] for name in NAMES}
    found = fit(guess, grids, data, num_steps)
    for name in NAMES:
        print(f"{name}: {found[name].item():.3f}, truly {TRUTH[name].item():g}")
    errors = [abs(found[name] / TRUTH[name] - 1).item() for name in NAMES]
    print(f"largest relative error: {max(errors):.4f}")

    draw(grids, data, simulate(guess, grids), simulate(found, grids))
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
