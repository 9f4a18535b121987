"""Train a neural ODE on the lynx and hare series, solved by `ps.IteratedEK0()`."""

import argparse

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from lynx_hare import PELTS, SPECIES, YEARS

import probsolvers as ps
from probsolvers import plot

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

LOGS = jnp.log(PELTS)
CENTRE = LOGS.mean(axis=0)
SOLVER = ps.IteratedEK0()


class NeuralODE(eqx.Module):
    """The centred logarithms of both populations follow a small network."""

    mlp: eqx.nn.MLP
    y0: Float[Array, " 2"]

    def __init__(self, key: PRNGKeyArray):
        self.mlp = eqx.nn.MLP(2, 2, 32, 2, activation=jnp.tanh, key=key)
        self.y0 = LOGS[0] - CENTRE

    def solve(
        self, ts: Float[Array, " times"], rtol: float = 1e-4, solve=diffrax.diffeqsolve
    ) -> diffrax.Solution:
        tolerance = jnp.asarray(rtol)  # As an array, a new value compiles nothing.
        return solve(
            diffrax.ODETerm(lambda t, y, mlp: mlp(y)),
            SOLVER,
            t0=ts[0],
            t1=ts[-1],
            dt0=None,
            y0=self.y0,
            args=self.mlp,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        )


def mean_square(model: NeuralODE, horizon: Float[Array, ""]) -> Float[Array, ""]:
    """Of the residuals in the logarithms, up to the year `horizon`."""
    years = jnp.asarray(YEARS)
    predicted = model.solve(jnp.minimum(years, horizon)).ys + CENTRE
    return jnp.mean((predicted - LOGS) ** 2, where=(years <= horizon)[:, None])


def train(model: NeuralODE, num_steps: int) -> NeuralODE:
    schedule = optax.cosine_decay_schedule(5e-3, num_steps, alpha=0.05)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    @eqx.filter_jit
    def update(
        model: NeuralODE, state: optax.OptState, horizon: Array
    ) -> tuple[NeuralODE, optax.OptState, Array]:
        loss, gradient = eqx.filter_value_and_grad(mean_square)(model, horizon)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, loss

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    print("Compiling...", flush=True)
    for step in range(num_steps):
        # Fitting all the years at once ends in a flat line, so lengthen the horizon.
        horizon = min(20, 4 + 32 * step // num_steps)
        model, state, loss = update(model, state, jnp.array(float(horizon)))
        if step % 100 == 0:
            print(
                f"step {step:4}, to {1900 + horizon}: rms {loss**0.5:.3f}", flush=True
            )
    return model


def draw(model: NeuralODE, path: str) -> None:
    ts = jnp.linspace(0, 20, 201)
    _, axes = plt.subplots(2, 1, figsize=(7, 6), sharex=True, layout="constrained")
    # The band is the solver's uncertainty, not the model's. A loose tolerance shows it.
    for ax, rtol in zip(axes, (1e-4, 0.2), strict=True):
        sol = model.solve(ts, rtol, ps.probsolve)
        plot.trajectory(sol, ax=ax, labels=SPECIES, data=LOGS - CENTRE, data_ts=YEARS)
        ax.set(xlabel="", ylabel="log pelts, centred")
        ax.set_title(f"Solved to a tolerance of {rtol:g}, ± 2 std of the solver")
    axes[-1].set_xlabel("years since 1900")
    plt.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="training steps")
    parser.add_argument("--seed", type=int, default=0, help="for the first weights")
    parser.add_argument(
        "--plot", default="neural_ode.png", help="where to save the fit"
    )
    parser.add_argument("--quick", action="store_true", help="default to 400 steps")
    if parser.parse_args().quick:
        parser.set_defaults(steps=400)
    options = parser.parse_args()

    model = train(NeuralODE(jax.random.key(options.seed)), options.steps)
    rms = mean_square(model, jnp.array(20.0)) ** 0.5
    print(f"rms residual in the logarithms: {rms:.3f} (Lotka–Volterra reaches 0.219)")
    draw(model, options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
