"""An ordinary solve of a pendulum reports success, and is wrong. The band shows it."""

import diffrax
import jax
import jax.numpy as jnp
from scipy.special import ellipj

import probsolvers as ps
from probsolvers import plot

jax.config.update("jax_compilation_cache_dir", ".jax_cache")
pendulum = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -jnp.sin(y[0])]))
ts, y0 = jnp.linspace(0, 25, 200), jnp.array([0.0, 1.9])
sol = ps.probsolve(  # It was `diffrax.diffeqsolve`.
    pendulum, diffrax.Tsit5(), 0.0, 25.0, None, y0, saveat=diffrax.SaveAt(ts=ts),
    stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-6),
)  # fmt: skip
print("answer:", sol.ys[-1], "estimated error:", sol.posterior.error[-1])

ax = plot.trajectory(sol, components=[0], num_std=1, labels=["Tsit5 ± std"])
ax.plot(ts, 2 * jnp.arcsin(0.95 * ellipj(ts, 0.95**2)[0]), "k--", label="exact")
ax.legend().figure.savefig("quick_start.png")
