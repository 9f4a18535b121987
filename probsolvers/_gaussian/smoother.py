"""Square-root filtering and smoothing of a Gauss–Markov chain, by a scan.

The chain starts from a standard normal state. Each step is a `Conditional` on the last
state: its first rows are observed to be zero, and the others are the next state.

After Bosch et al., *Parallel-in-time probabilistic numerical ODE solvers*, but with the
likelihood in square-root form, since the paper's rule loses all accuracy at high order.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import matmul, orthogonalise
from .._scan import Schedule
from .algebra import Conditional, Gaussian, Split, split
from .scaled import smallest_noise


class Filtered(eqx.Module):
    """One step of the filter. The whitened state w gives `mean + factor @ w`."""

    state: Gaussian
    whitened_residual: Float[Array, "blocks observed 1"]
    # The mean of the last whitened state is `backward @ [w; 1]`.
    backward: Float[Array, "blocks n n+1"]


class _Stretch(eqx.Module):
    """Consecutive steps, as affine functions of [x; 1], for the state x before them."""

    # The state after them, given their observations.
    state: Gaussian
    # Their likelihood is exp(-|misfit.mT @ [x; 1]|² / 2).
    misfit: Float[Array, "blocks n+1 n"]


def filter_chain(
    steps: Conditional, num_triangular: int, schedule: Schedule
) -> Filtered:
    """Filter the stacked `steps`, whose noise ends in `num_triangular` such columns."""
    _, count, _, size = steps.gain.shape
    dtype = steps.gain.dtype
    standard = Gaussian.standard(jnp.zeros((count, size, size + 1), dtype))
    unobserved = jnp.zeros((count, size + 1, size), dtype)

    def advance(state: Gaussian, step: Conditional) -> tuple[Gaussian, Filtered]:
        filtered = _condition(step.push(state), size, num_triangular, size)
        return filtered.state, filtered

    def extend(state: Gaussian, step: Conditional) -> tuple[Gaussian, Array]:
        offset = jnp.pad(step.noise.mean, [(0, 0), (0, 0), (size, 0)])
        step = Conditional(step.gain, Gaussian(offset, step.noise.factor))
        filtered = _condition(step.push(state), size, num_triangular, 0)
        return filtered.state, filtered.whitened_residual

    def summarise(block: Conditional) -> _Stretch:
        identity = jnp.pad(standard.factor, [(0, 0), (0, 0), (0, 1)])
        start = Gaussian(identity, jnp.zeros_like(standard.factor))
        state, residuals = jax.lax.scan(extend, start, block)
        misfit = residuals.transpose(1, 3, 0, 2).reshape(count, size + 1, -1)
        # Too faint to matter, but where the steps say nothing about a component, it
        # keeps the derivative of what they would say.
        faint = identity.mT * smallest_noise(dtype)
        return _Stretch(state, _add_misfit(misfit, faint))

    return schedule.scan(
        advance,
        steps,
        origin=_Stretch(standard, unobserved),
        summarise=summarise,
        combine=_combine,
        resume=lambda x: Gaussian(x.state.mean[..., -1:], x.state.factor),
    )


def smooth_whitened(
    backward: Float[Array, "steps blocks n n+1"], schedule: Schedule
) -> Float[Array, "steps+1 blocks n 1"]:
    """The smoothed mean of every whitened state. The last one's is zero."""
    _, count, size, _ = backward.shape
    identity = jnp.broadcast_to(
        jnp.eye(size, size + 1, dtype=backward.dtype), (count, size, size + 1)
    )

    def step(later: Array, link: Array) -> tuple[Array, Array]:
        earlier = _apply(link, later)
        return earlier, earlier

    means = schedule.scan(
        step,
        backward[::-1],
        origin=identity,
        summarise=lambda block: jax.lax.scan(step, identity, block)[0],
        combine=lambda later, link: _apply(link, later),
        resume=lambda total: total[..., -1:],
    )
    return jnp.concatenate([means[::-1], jnp.zeros_like(means[:1])])


def _apply(affine: Float[Array, "blocks m n+1"], inner: Array) -> Array:
    """`affine` after `inner`, which is an affine map or a single column."""
    offset = jnp.pad(affine[..., -1:], [(0, 0), (0, 0), (inner.shape[-1] - 1, 0)])
    return matmul(affine[..., :-1], inner) + offset


def _condition(
    joint: Gaussian, size: int, num_triangular: int, num_sources: int
) -> Filtered:
    """On all but the last `size` rows being zero. `backward` covers `num_sources`."""
    count, rows, width = joint.factor.shape
    observed = rows - size
    sources = jnp.eye(num_sources, width, dtype=joint.factor.dtype)
    sources = jnp.broadcast_to(sources, (count, num_sources, width))
    whole = split(joint.factor, sources, num_triangular)
    parts = Split.of_lower(whole.observed, observed)
    whitened = parts.whiten(-joint.mean[:, :observed])
    change = parts.given(whitened)
    offset = matmul(whole.cross[..., :observed], whitened)
    return Filtered(
        Gaussian(joint.mean[:, observed:] + change.mean, change.factor),
        whitened,
        jnp.concatenate([whole.cross[..., observed:], offset], axis=-1),
    )


def _combine(earlier: _Stretch, later: _Stretch) -> _Stretch:
    between, size = earlier.state, earlier.state.factor.shape[-1]
    # Condition the state between them on what the later steps observe.
    noise = Gaussian.standard(between.mean).factor
    observed = matmul(later.misfit.mT[..., :-1], between.factor)
    parts = split(
        jnp.concatenate([observed, noise], axis=-1),
        jnp.concatenate([between.factor, jnp.zeros_like(noise)], axis=-1),
        size,
    )
    whitened = parts.whiten(-_apply(later.misfit.mT, between.mean))
    change = parts.given(whitened)

    carried = matmul(later.state.mean[..., :-1], change.factor)
    state = Gaussian(
        _apply(later.state.mean, between.mean + change.mean),
        jnp.concatenate([carried, later.state.factor], axis=-1),
    )
    return _Stretch(state.compress(size), _add_misfit(whitened.mT, earlier.misfit))


def _add_misfit(
    extra: Float[Array, "blocks n+1 width"], misfit: Float[Array, "blocks n+1 n"]
) -> Float[Array, "blocks n+1 n"]:
    size = misfit.shape[-1]
    return orthogonalise(jnp.concatenate([extra, misfit], axis=-1), size, size)[0]
