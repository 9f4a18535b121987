"""rodeo's likelihoods, on fixed steps. It is imported on use."""

import functools as ft
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probsolvers.problems import Problem

from ..harness.timing import Program


def rodeo_gradient(
    name: str,
    problem: Problem,
    ts: np.ndarray,
    data: Array,
    noise_std: float,
    *,
    order: int,
    num_steps: int,
) -> Program:
    """The likelihood `name` of an autonomous ODE, and its gradient by `args`."""
    import rodeo

    vf, size, rows = problem.term.vf, len(problem.y0), jnp.eye(order + 1)
    dt = (problem.t1 - problem.t0) / num_steps

    def field(state: Array, t: Array, rates: Array) -> Array:
        return vf(t, state[:, 0], rates)[:, None]

    def along_flow(fn: Callable[[Array], Array], rates: Array, y: Array) -> Array:
        return jax.jvp(fn, (y,), (vf(problem.t0, y, rates),))[1]

    def likelihood(rates: Array) -> Array:
        # rodeo's own helper would start the higher derivatives at zero.
        derivatives = [lambda y: y]
        for _ in range(order):
            derivatives.append(ft.partial(along_flow, derivatives[-1], rates))
        start = jnp.stack([fn(jnp.asarray(problem.y0)) for fn in derivatives], axis=1)
        return getattr(rodeo.inference, name)(
            *(None, field, jnp.broadcast_to(rows[1], (size, 1, order + 1)), start),
            *(problem.t0, problem.t1, num_steps, rodeo.interrogate.interrogate_kramer),
            prior_pars=rodeo.prior.ibm_init(dt, order + 1, jnp.full(size, 0.1)),
            obs_data=data[..., None],
            # It takes the first step at or after each time, which rounding may miss.
            obs_times=ts - dt / 2,
            obs_weight=jnp.broadcast_to(rows[0], (len(ts), size, 1, order + 1)),
            obs_var=jnp.full((len(ts), size, 1, 1), noise_std**2),
            rates=rates,
        )

    return Program(jax.value_and_grad(likelihood), problem.args)
