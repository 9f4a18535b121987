"""What a method must do to serve in a reference solve."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import RealLike, Scalar


class Interval(eqx.Module):
    """One step, in the user's time. `end` may lie before `start`."""

    start: Scalar
    end: Scalar

    @property
    def length(self) -> Scalar:
        return self.end - self.start

    def times(self, fractions: np.ndarray) -> Float[Array, " nodes"]:
        """They lie strictly inside, since the field may jump at either end."""
        nodes = jnp.asarray(fractions, self.start.dtype)
        margin = jnp.sign(self.length) * self.resolution
        first = jnp.where(nodes == 0, margin, 0) + self.start + nodes * self.length
        return jnp.where(nodes == 1, self.end - margin, first)

    @property
    def resolution(self) -> Scalar:
        """At least the gap between two floats."""
        largest = jnp.maximum(jnp.abs(self.start), jnp.abs(self.end))
        return jnp.finfo(largest.dtype).eps * largest


class AbstractTolerance(eqx.Module):
    @abc.abstractmethod
    def at(self, y: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        """The error that is allowed in a state of this size."""

    @abc.abstractmethod
    def for_step(
        self, peaks: Float[Array, " size"], ceiling: Float[Array, " size"]
    ) -> Self:
        """Given the largest size of each component so far, and a limit on `atol`."""


class Tolerance(AbstractTolerance):
    rtol: Float[Array, "*size"]
    atol: Float[Array, "*size"]

    def for_step(
        self, peaks: Float[Array, " size"], ceiling: Float[Array, " size"]
    ) -> Self:
        return dataclasses.replace(self, atol=jnp.minimum(self.atol, ceiling))

    def at(self, y: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        rtol, atol = (jnp.broadcast_to(x, y.shape) for x in (self.rtol, self.atol))
        return atol + rtol * jnp.abs(y)


class Proposal(eqx.Module):
    """A step's polynomial is Σₖ differences[k] Πᵢ<ₖ (θ − nodes[i]), for θ in [0, 1].

    The first two nodes are 0 and 1, so the first two differences are the state at the
    start and its increment.
    """

    differences: Float[Array, "degree+1 size"]
    # The size of the polynomial's error anywhere in the step, over the tolerance.
    error: Float[Array, " size"]


class AbstractMethod(eqx.Module):
    """A one-step method of high order, bound to a flat field of first order.

    Its functions close over no array: they are `closed`.
    """

    # The tightest relative tolerance that it can meet, in roundings.
    roundings: eqx.AbstractClassVar[int]
    # How many times its local error a solve's error must be, for it to show that. These
    # were tuned on the development half of the benchmarks' problems.
    margin: eqx.AbstractClassVar[float]

    @property
    @abc.abstractmethod
    def nodes(self) -> np.ndarray:
        """Those of `Proposal`."""

    @property
    @abc.abstractmethod
    def error_order(self) -> int:
        """The power of the step in `Proposal.error`."""

    @abc.abstractmethod
    def truncation(
        self, differences: Float[Array, "degree+1 size"]
    ) -> Float[Array, " size"]:
        """About the error of a `Proposal`'s polynomial, from that alone."""

    @abc.abstractmethod
    def propose(
        self, step: Interval, y: Float[Array, " size"], tolerance: Any
    ) -> Proposal:
        """A step that failed has an error that is not finite.

        `tolerance` is an `AbstractTolerance` of the kind that the method takes.
        """


def quantised(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rounded by up to 2%, for what gradients hold constant. A small change in a
    parameter then leaves it as it is, and gradients equal finite differences."""
    return jnp.exp2(jnp.round(16 * jnp.log2(jax.lax.stop_gradient(x))) / 16)


def divided_differences(nodes: np.ndarray) -> np.ndarray:
    """The map from a polynomial's values at `nodes` to its `Proposal.differences`."""
    factors = nodes[:, None] - nodes[None, :-1]
    return np.linalg.inv(np.cumprod(np.insert(factors, 0, 1, axis=1), axis=1))


def taylor_coefficients(
    differences: Float[Array, "degree+1 size"],
    nodes: Sequence[RealLike],
    fraction: Scalar,
    count: int,
) -> list[Float[Array, " size"]]:
    """Those of a `Proposal`'s polynomial, around `fraction`, by Horner's rule."""
    series = [differences[-1], *[jnp.zeros_like(differences[0])] * (count - 1)]
    for k in reversed(range(len(differences) - 1)):
        lower = [differences[k], *series[:-1]]
        gap = fraction - nodes[k]
        series = [a + gap * b for a, b in zip(lower, series, strict=True)]
    return series
