"""A solve with error bars. The tolerance is loose, so that you can see them."""

import diffrax
import jax.numpy as jnp

import probsolvers as ps
from probsolvers import plot, problems

problem = problems.lotka_volterra()
sol = ps.probsolve(
    problem.term, ps.EK1(2), 0.0, 40.0, None, problem.y0, problem.args,
    saveat=diffrax.SaveAt(ts=jnp.linspace(0, 40, 200)),
    stepsize_controller=diffrax.PIDController(rtol=0.1, atol=0.1),
)  # fmt: skip
print("mean:", sol.ys[-1], "std:", sol.posterior.std[-1])
plot.trajectory(sol, labels=["prey", "predators"]).figure.savefig("quick_start.png")
