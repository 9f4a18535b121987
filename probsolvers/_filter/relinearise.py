"""Where an implicit filter linearises the field on adaptive steps.

The paper takes the predicted mean, which makes the update one Newton step. A controller
lets the prediction miss by the tolerance, and the field need not be linear over that:
think of a concentration far below `atol`. What one Newton step leaves is multiplied by
the stiffness in the next residual. A shorter step does not reduce it, but puts more of
it into the higher derivatives, and so the steps collapse.

So where the field is not linear over the update, Newton's method first finds where the
update will end. It uses the gain of the step's own noise, and needs no covariance.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks
from .._linalg import linear_solver
from .._model.observation import ODEObservation
from .._priors import wiener_noise_factor
from .._tracing import map_over_time, replace_where, without_gradient
from .._types import Flag
from .prediction import Prediction

# The share of an update that its linearisation may miss. Robertson's problem takes
# about as many steps with anything from 1e-5 to 1e-1.
_MAX_MISS = 0.01
_MAX_ITERATIONS = 8
_ROUNDINGS = 16

_Move = Float[Array, "blocks group 1"]


def near_update(
    predicted: Prediction,
    blocks: Blocks,
    linearise: Callable[[Prediction], ODEObservation],
    residual: Callable[[Prediction], _Move],
) -> ODEObservation:
    """The condition on the deviation from `predicted`. It is NaN if Newton fails."""
    # With only a part of the Jacobian, the iteration may fail on a sound step.
    is_whole = blocks.group == blocks.size
    order, size = len(predicted.y0), len(predicted.mean)
    noise = wiener_noise_factor(size - 1)
    column = noise @ noise[order] / (noise[order] @ noise[order])
    gain = jnp.asarray(column[:, None], predicted.mean.dtype)
    first = linearise(predicted)

    def moved(move: _Move) -> Prediction:
        return predicted.moved(gain * blocks.unpack(move))

    def solver(observation: ODEObservation) -> Callable[[_Move], _Move]:
        return linear_solver(observation.response(gain[: order + 1]))

    def negligible(miss: _Move, move: _Move) -> Flag:
        rounding = jnp.finfo(move.dtype).eps * jnp.abs(predicted.mean[order - 1])
        allowed = _MAX_MISS * jnp.max(jnp.abs(move)) + _ROUNDINGS * jnp.max(rounding)
        return jnp.all(jnp.abs(miss) <= allowed)

    def is_linear() -> Flag:
        # By a second difference, so that what `jacobian` leaves out does not count.
        solve = solver(first)
        move, shares = solve(first.residual), jnp.array([0.5, 1], gain.dtype)
        half, whole = map_over_time(lambda x: residual(moved(x * move)), shares)
        return negligible(2 * solve(whole - 2 * half + first.residual), move)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, move, _ = carry
        observation = linearise(moved(move))
        solve = solver(observation)
        after = move + solve(observation.residual)
        miss = solve(residual(moved(after)))
        return count + 1, move, after, negligible(miss, after)

    def search() -> tuple[_Move, Flag, Flag]:
        linear = is_linear()
        # From the last state: the prediction may be nearer to another root.
        start = blocks.pack(-predicted.change[order - 1] / float(column[order - 1]))
        _, move, _, converged = jax.lax.while_loop(
            lambda x: ~x[3] & (x[0] < _MAX_ITERATIONS),
            iterate,
            (jnp.zeros((), jnp.int32), start, start, linear),
        )
        return move, converged & ~linear, converged

    def from_there() -> ODEObservation:
        there = linearise(moved(move))
        change = blocks.pack(gain * blocks.unpack(move))
        return dataclasses.replace(
            there, residual=there.residual + there.observed(change)
        )

    move, needed, converged = without_gradient(search)
    observation = replace_where(needed, from_there, first)
    value = jnp.where(converged | (not is_whole), observation.residual, jnp.nan)
    return dataclasses.replace(observation, residual=value)
