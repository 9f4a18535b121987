"""probdiffeq, set up as closely as it allows to our solvers.

It is imported on use, so that the other benchmarks run without it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..harness.common import ATOL_OVER_RTOL

# Diffrax's first step when `dt0` is None.
DT0 = 0.01


def probdiffeq_solve(
    field: Callable[..., Array],
    y0: Array | tuple[Array, Array],
    ts: Array,
    *,
    dense: bool,
    num_derivatives: int,
    rtol: float | Array,
    smoother: bool = False,
    dynamic: bool = True,
    few_steps: bool = False,
    num_ensembles: int | None = None,
    while_loop: Callable = jax.lax.while_loop,
) -> Any:
    """Its `EK1` if `dense`, and otherwise its `EK0`, with a dynamic or an MLE scale.

    The field is `field(t, y)`, or `field(t, u, du)` if `y0` is a pair. With `few_steps`
    the start matters, so it takes the one that runs faster and compiles more slowly.
    With `num_ensembles`, its `EK1` is the matrix-free one.
    """
    from probdiffeq import ivpsolve, probdiffeq

    start = y0 if isinstance(y0, tuple) else (y0,)
    describe = probdiffeq.ode if len(start) == 1 else probdiffeq.ode_order_two
    ode = describe(
        lambda *y, t: field(t, *y), jacobian=probdiffeq.jacobian_materialize()
    )
    expand = probdiffeq.jetexpand_ode_padded_scan
    if few_steps:
        expand = probdiffeq.jetexpand_ode_unroll
    derivatives, _ = expand(num=num_derivatives + 1 - len(start))(ode, start, t=ts[0])
    if dense:
        model = probdiffeq.state_space_model_dense()
        if num_ensembles is not None:
            options = dict(key=jax.random.PRNGKey(0), num_ensembles=num_ensembles)
            model = probdiffeq.state_space_model_matfree(**options)
        constraint = model.constraint_ode_ts1(ode)
    else:
        model = probdiffeq.state_space_model_isotropic()
        constraint = model.constraint_ode_ts0(ode)
    if smoother:
        strategy = probdiffeq.strategy_smoother_fixedpoint()
    else:
        strategy = probdiffeq.strategy_filter()
    solver = probdiffeq.solver_dynamic if dynamic else probdiffeq.solver_mle
    solve = ivpsolve.solve_adaptive_save_at(
        solver=solver(strategy=strategy, constraint=constraint),
        error=probdiffeq.error_residual_std(constraint=constraint),
        # As its `solve_adaptive_terminal_values` does.
        clip_dt=len(ts) == 2,
        while_loop=while_loop,
    )
    prior = model.prior_wiener_integrated(derivatives)
    return solve(prior, save_at=ts, atol=ATOL_OVER_RTOL * rtol, rtol=rtol, dt0=DT0)


def probdiffeq_log_likelihood(sol: Any, data: Array, noise_std: float) -> Array:
    """Of a time series, under the posterior of its isotropic fixed-point smoother."""
    from probdiffeq import probdiffeq
    from probdiffeq.backend import linalg

    # Its default is an SVD, which is slower and which only noise-free data need.
    loss = probdiffeq.loss_lml_timeseries(
        average_pdfs=False, solve_triu=linalg.solve_triu
    )
    return loss(data, posterior=sol.solution_full, std=jnp.full(len(data), noise_std))
