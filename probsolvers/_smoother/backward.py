"""From the steps that hold the targets to the posterior at the targets.

Everything here is a deviation from the filter's mean, in whitened coordinates: the
filter's state is `mean + unit * factor @ whitened`. A backward conditional between
whitened states is part of a rotation. So its gain is at most one, and needs no inverse,
however stiff the problem or short the step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._adapter.flattening import Flattening
from .._filter.interpolation import Segment, StepRecord
from .._filter.step import StepModel
from .._gaussian import Conditional, Gaussian, split
from .._linalg import matmul, safe_reciprocal
from .._posterior.chain import Chain
from .._posterior.gaussian import GaussianPosterior
from .._scan import Schedule, long_scan
from .._tracing import pack, prepend, select, take, unpack
from .._types import Flag, RealLike, Scalar

# The means, and all else. On adaptive steps only the first has a derivative.
Packed = tuple[Float[Array, "*times means"], Float[Array, "*times rest"]]

_REVERSED = slice(None, None, -1)


class Target(eqx.Module):
    """A time to save, and the step that holds it."""

    # The step's start time, which tells steps apart.
    step_start: Scalar
    start: Float[Array, "n d"]
    fraction: Scalar
    valid: Scalar
    record: StepRecord
    # The whitened state after the last step with a target, given that before this step.
    carried: Conditional

    @classmethod
    def at(
        cls,
        t: RealLike,
        step_start: RealLike,
        segment: Segment,
        record: StepRecord,
        carried: Conditional,
    ) -> "Target":
        step_start = jnp.asarray(step_start)
        valid = jnp.where(t <= step_start, 1, segment.valid)
        fraction = segment.fraction(t - step_start)
        # Not `clip`, which halves the gradient at its bounds.
        fraction = jnp.where(fraction < 0, 0, jnp.where(fraction > 1, 1, fraction))
        start = segment.start_for(t <= step_start)
        return cls(step_start, start, fraction, valid, record, carried)

    def pack(self) -> Packed:
        means = _means(self)
        rest = eqx.tree_at(_means, self, (None,) * len(means))
        return pack(means, self.start.dtype), pack(rest, self.start.dtype)

    def unpack(self, packed: Packed) -> "Target":
        """Another like this one."""
        means = _means(self)
        rest = unpack(packed[1], eqx.tree_at(_means, self, (None,) * len(means)))
        means = unpack(packed[0], means)
        return eqx.tree_at(_means, rest, means, is_leaf=lambda x: x is None)


def _means(x: Target) -> tuple[Array, ...]:
    return x.start, x.record.model.observation.residual, x.carried.noise.mean


def no_steps(model: StepModel) -> Conditional:
    """The conditional of a whitened state on itself."""
    count, _, rank = model.covariance.factor.shape
    shape = (count, rank, model.blocks.columns)
    return Conditional.identity(jnp.zeros(shape, model.dt.dtype))


def lengthen(carried: Conditional, backward: Conditional) -> Conditional:
    """Add a step to `carried`. `backward` is that step's answer to `carried.gain`."""
    noise = Gaussian(
        carried.noise.mean + backward.noise.mean,
        jnp.concatenate([backward.noise.factor, carried.noise.factor], axis=-1),
    )
    return Conditional(backward.gain, noise.compress(carried.gain.shape[1]))


def step_backward(
    record: StepRecord, query: Float[Array, "blocks k rank"]
) -> Conditional:
    """`query` times a step's sources, given the whitened state after it."""
    model = record.model
    gain = model.gain(model.discretise(), query)
    backward = gain.backward(model.observation.residual)
    rank = backward.gain.shape[-1]
    return select(record.updated != 0, backward, backward.with_map(query[..., :rank]))


def build_posterior(
    ts: Float[Array, " times"],
    reached: Bool[Array, " times"],
    targets: Packed,
    last: Target,
    stepped: Flag,
    flattening: Flattening,
    schedule: Schedule,
) -> GaussianPosterior:
    """Smooth backwards over the targets.

    `last` has the `step_start` and the record of the last step, and carries the
    conditional through it. It stands in for every target if the solve has not
    `stepped`, and for the padding.
    """
    stand_in = last.pack()

    def load(packed: Packed, reached: Flag) -> tuple[Target, Flag]:
        reached = reached & ((last.unpack(packed).valid != 0) | ~stepped)
        packed = select(reached & stepped, packed, stand_in)
        # Or XLA repeats that choice in every kernel that reads a part of it.
        return last.unpack(jax.lax.optimization_barrier(packed)), reached

    if schedule.is_sequential:
        fields = _in_sequence(load, (targets, reached), last)
    else:
        fields = _by_scan(*jax.vmap(load)(targets, reached), last, schedule)
    if not last.record.calibration.per_dimension:
        fields["output_scale"] = fields["output_scale"][:, 0]
    return GaussianPosterior(
        ts=ts, _flattening=flattening, _blocks=last.record.model.blocks, **fields
    )


def _in_sequence(
    load: Callable[[Packed, Flag], tuple[Target, Flag]],
    saved: tuple[Packed, Bool[Array, " times"]],
    last: Target,
) -> dict[str, Any]:
    def visit(carry: tuple[Gaussian, "_Later"], inputs: tuple[Packed, Flag]) -> tuple:
        (latent, later), (target, reached) = carry, load(*inputs)
        link = _link(target, later, reached)
        latent = link.push(latent).compress()
        later = select(reached, _Later.at(target, is_end=False), later)
        return (latent, later), _describe(target, reached, last, link, latent)

    start = (_standard_latent(last), _Later.at(last, is_end=True))
    return long_scan(visit, start, saved, reverse=True)


def _by_scan(
    targets: Target,
    reached: Bool[Array, " times"],
    last: Target,
    schedule: Schedule,
) -> dict[str, Any]:
    end, count = _Later.at(last, is_end=True), len(reached)
    # From the end backwards, so that each target's later one comes before it.
    candidates = prepend(end, jax.vmap(_Later.at)(take(targets, _REVERSED)))
    indices = jnp.where(reached[::-1], jnp.arange(1, count + 1), 0)
    later = jax.lax.cummax(jnp.append(0, indices[:-1]))[::-1]
    links = schedule.map(_link, targets, take(candidates, later), reached)

    def join(after: Conditional, link: Conditional) -> Conditional:
        both = link.compose(after)
        return Conditional(both.gain, both.noise.compress())

    start = _standard_latent(last)
    identity = Conditional.identity(start.mean)
    origin = Conditional(jnp.zeros_like(identity.gain), start)
    latents = schedule.prefixes(join, origin, identity, take(links, _REVERSED)).noise

    # Stored posteriors have the width that LAPACK leaves, if the state is large.
    width = jax.eval_shape(_link, last, end, reached[0]).noise.factor.shape[-1]
    missing = width - links.noise.factor.shape[-1]
    padded = jnp.pad(links.noise.factor, [(0, 0)] * 3 + [(0, missing)])
    links = eqx.tree_at(lambda x: x.noise.factor, links, padded)
    describe = jax.vmap(_describe, (0, 0, None, 0, 0))
    return describe(targets, reached, last, links, take(latents, _REVERSED))


def _standard_latent(target: Target) -> Gaussian:
    model = target.record.model
    count, rows, rank = model.covariance.factor.shape
    shape = (count, rank + rows, model.blocks.columns)
    return Gaussian.standard(jnp.zeros(shape, model.dt.dtype))


def _describe(
    target: Target, reached: Flag, last: Target, link: Conditional, latent: Gaussian
) -> dict[str, Any]:
    """One target's entry in each field of the posterior."""
    record, log_rescaling = target.record, last.record.log_rescaling()
    model = record.model
    transition, noise_factor = model.discretise(target.fraction)
    readout = model.factor(transition, noise_factor * record.updated)
    shift = model.blocks.unpack(
        matmul(readout, latent.mean) * model.covariance.unit[:, None, None]
    )
    _, predicted = model.prior.extrapolate(
        transition, target.start, model.dt, target.fraction
    )
    factor = matmul(readout, latent.factor)
    # Before the first update there is no scale yet.
    log_scale = jnp.where(
        record.num_updates > 0, record.log_scale(), last.record.log_scale()
    )
    return dict(
        output_scale=jnp.where(reached, jnp.exp(log_scale + log_rescaling), jnp.inf),
        _reached=reached,
        _dt=model.dt,
        _coefficients=predicted + shift,
        _unit=jnp.exp(jnp.log(model.covariance.unit) + log_rescaling),
        _readout=readout,
        _factor=factor,
        _chain=Chain(link.gain, link.noise.factor),
    )


class _Later(eqx.Module):
    """The next target in time, or the end of the solve."""

    step_start: Scalar
    fraction: Scalar
    carried: Conditional
    is_end: Flag

    @classmethod
    def at(cls, target: Target, is_end: bool = False) -> "_Later":
        flag = jnp.asarray(is_end)
        return cls(target.step_start, target.fraction, target.carried, flag)


def _link(target: Target, later: _Later, reached: Flag) -> Conditional:
    """A target's latent state, given the later one.

    The latent state holds the sources of the step, cut short at the target: the
    whitened state at its start, and the whitened noise up to the target. Unlike the
    solution itself, that has full rank even if the target lies at the start.
    """
    model = target.record.model
    rows = model.covariance.factor.shape[1]
    identity = _standard_latent(target).factor
    same_step = target.step_start == later.step_start
    within = same_step & ~later.is_end

    carried = select(same_step, no_steps(model), later.carried)
    sources = step_backward(target.record, identity).compose(carried)
    gain = jnp.pad(sources.gain, [(0, 0), (0, 0), (0, rows)])
    sources = Conditional(gain, sources.noise)
    sources = select(within, sources.with_map(identity), sources)
    extent = jnp.where(within, later.fraction, 1)
    link = _shorten(model, extent, target.fraction, sources)
    return select(reached, link, link.with_map(identity))


def _shorten(
    model: StepModel, extent: Scalar, fraction: Scalar, sources: Conditional
) -> Conditional:
    """From the sources up to `extent` of the step, to those up to `fraction` of it."""
    share = jnp.where(fraction > extent, 1, fraction * safe_reciprocal(extent))
    part = dataclasses.replace(model, dt=model.dt * extent)
    _, before = part.discretise(share)
    transition, after = part.discretise(1 - share)
    whole = jnp.concatenate([matmul(transition, before), after], axis=-1)
    stack = whole.reshape(-1, *whole.shape[-2:])
    wanted = jnp.pad(
        Gaussian.standard(stack).factor, [(0, 0), (0, 0), (0, stack.shape[1])]
    )
    bridge = split(stack, wanted, stack.shape[1])
    cross, rest = (x if whole.ndim == 3 else x[0] for x in (bridge.cross, bridge.rest))

    blocks, rank = model.blocks, model.covariance.factor.shape[-1]

    def shorten(matrix: Array) -> Array:
        noise_rows = blocks.apply(cross, matrix[:, rank:])
        return jnp.concatenate([matrix[:, :rank], noise_rows], axis=1)

    sources = jax.tree.map(shorten, sources)
    fresh = jnp.pad(blocks.lift(rest), [(0, 0), (rank, 0), (0, 0)])
    factor = jnp.concatenate([sources.noise.factor, fresh], axis=-1)
    return Conditional(sources.gain, Gaussian(sources.noise.mean, factor))
