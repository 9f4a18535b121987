"""Plots of a posterior, each in one call. They need matplotlib."""

from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ._adapter.flattening import real_parts
from ._checks import check_count
from ._posterior.base import AbstractPosterior
from ._posterior.ensemble import EnsemblePosterior
from ._solve import ProbabilisticSolution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.patches import Polygon
except ImportError as error:
    raise ImportError(
        "`probsolvers.plot` needs matplotlib. Run `pip install matplotlib`."
    ) from error

__all__ = ["phase", "trajectory"]

_MAX_COMPONENTS = 20


def trajectory(
    posterior: AbstractPosterior | diffrax.Solution,
    *,
    ax: Axes | None = None,
    components: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    num_std: float = 2.0,
    num_samples: int = 0,
    key: PRNGKeyArray | None = None,
    data: PyTree | None = None,
    data_ts: Sequence[float] | np.ndarray | jax.Array | None = None,
) -> Axes:
    """Draw the mean against time, with its band, and return the axes.

    Where the error could not be estimated, the band fills the whole height.

    **Arguments:**

    - `posterior`: a posterior, or a solution from `probsolve`.
    - `ax`: where to draw. The default is a new figure.
    - `components`: indices into the flattened state. The default is all, up to 20.
    - `labels`: a legend entry for each of those components.
    - `num_std`: the half-width of the band, in standard deviations.
    - `num_samples`, `key`: how many joint samples to draw as thin lines, and their key.
        An ensemble needs no key: it then shows its first members, each to its own end.
    - `data`: points to mark, shaped like the mean. NaN means missing.
    - `data_ts`: the times of `data`, if they are not the posterior's.
    """
    posterior = _posterior_of(posterior)
    mean = _table(posterior.mean)
    size = mean.shape[-1]
    if components is None and size > _MAX_COMPONENTS:
        raise ValueError(
            f"The state has {size} components. Choose some with `components`."
        )
    components = _check_components(
        range(size) if components is None else components, size
    )
    _check_labels(labels, components)
    samples = _samples(posterior, num_samples, key)
    ts = np.asarray(posterior.ts)
    data_times = ts if data_ts is None else np.asarray(data_ts)
    points = _data(data, size, len(data_times))
    # Not `std`, which joins the two parts of a complex number.
    std = np.sqrt(_table(posterior._cov_of(tuple(components)).diagonal(0, 1, 2)))

    ax = plt.subplots()[1] if ax is None else ax
    for i, k in enumerate(components):
        (line,) = ax.plot(ts, mean[:, k], label=None if labels is None else labels[i])
        colour, width = line.get_color(), num_std * std[:, i]
        style: dict[str, Any] = dict(color=colour, alpha=0.25, lw=0)
        ax.fill_between(ts, mean[:, k] - width, mean[:, k] + width, **style)
        unknown = np.isfinite(mean[:, k]) & np.isnan(width)
        if unknown.any():
            # From the last band to the next, and over the whole height.
            beside = np.convolve(unknown, np.ones(3))[1:-1] > 0
            ax.fill_between(
                ts, 0, 1, beside, transform=ax.get_xaxis_transform(), **style
            )
        for times, sample in samples:
            ax.plot(times, sample[:, k], color=colour, alpha=0.4, lw=0.5)
        if points is not None:
            ax.plot(data_times, points[:, k], "o", color=colour, ms=4)
    ax.set_xlabel("t")
    if labels is not None:
        ax.legend()
    return ax


def phase(
    posterior: AbstractPosterior | diffrax.Solution,
    *,
    ax: Axes | None = None,
    components: Sequence[int] = (0, 1),
    labels: Sequence[str] | None = None,
    num_std: float = 2.0,
    num_samples: int = 0,
    key: PRNGKeyArray | None = None,
    data: PyTree | None = None,
) -> Axes:
    """Draw one component against another, with an ellipse at each time.

    The arguments are those of `trajectory`. `labels` name the two axes.
    """
    posterior = _posterior_of(posterior)
    mean = _table(posterior.mean)
    size = mean.shape[-1]
    if size < 2:
        raise ValueError("A phase plot needs two components. Use `trajectory`.")
    components = _check_components(components, size)
    if len(components) != 2:
        raise ValueError(f"`components` must be two indices, got {components}.")
    _check_labels(labels, components)
    samples = _samples(posterior, num_samples, key)
    points = _data(data, size, None)
    covs = np.asarray(posterior._cov_of(tuple(components)))

    ax = plt.subplots()[1] if ax is None else ax
    (line,) = ax.plot(*mean[:, components].T)
    colour = line.get_color()
    angles = np.linspace(0, 2 * np.pi, 40)
    circle = num_std * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    for centre, cov in zip(mean[:, components], covs, strict=True):
        if np.all(np.isfinite(cov)):
            variances, axes = np.linalg.eigh(cov)
            outline = centre + (circle * np.sqrt(np.maximum(variances, 0))) @ axes.T
            ax.add_patch(Polygon(outline, color=colour, alpha=0.15, lw=0))
    for _, sample in samples:
        ax.plot(*sample[:, components].T, color=colour, alpha=0.4, lw=0.5)
    if points is not None:
        ax.plot(*points[:, components].T, "o", color=colour, ms=4)
    x_label, y_label = labels or [f"y[{k}]" for k in components]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.autoscale_view()
    return ax


def _posterior_of(source: object) -> AbstractPosterior:
    if isinstance(source, ProbabilisticSolution):
        source = source.posterior
    if not isinstance(source, AbstractPosterior):
        raise TypeError(
            "`posterior` must be one posterior, from `probsolve` or `smooth`, got "
            f"{type(source).__name__}."
        )
    return source


def _table(series: PyTree, num_leading: int = 1) -> np.ndarray:
    """The flattened state along the last axis, with NaN where it is not finite."""
    leaves = [
        np.asarray(real_parts(x), float)
        for x in map(np.asarray, jax.tree.leaves(series))
    ]
    table = np.concatenate([x.reshape(*x.shape[:num_leading], -1) for x in leaves], -1)
    return np.where(np.isfinite(table), table, np.nan)


def _samples(
    posterior: AbstractPosterior, count: int, key: PRNGKeyArray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and the states of each line."""
    check_count("num_samples", count, least=0)
    if count == 0:
        return []
    if key is not None:
        ts = np.asarray(posterior.ts)
        return [(ts, x) for x in _table(posterior.sample(key, (count,)), 2)]
    if not isinstance(posterior, EnsemblePosterior):
        raise ValueError("`num_samples` needs a `key`, as in `key=jax.random.key(0)`.")
    times, members = np.asarray(posterior.sample_ts), _table(posterior.samples, 2)
    if count > len(members):
        raise ValueError(
            f"`num_samples` must be at most {len(members)}, the size of the ensemble, "
            f"got {count}."
        )
    return list(zip(times[:count], members[:count], strict=True))


def _data(data: PyTree | None, size: int, num_times: int | None) -> np.ndarray | None:
    if data is None:
        return None
    points = _table(data)
    if points.shape != (num_times or len(points), size):
        raise ValueError(
            f"`data` must have {size} components, and one row for each time, got shape "
            f"{points.shape}. Mark missing values with NaN."
        )
    return points


def _check_components(components: Sequence[int], size: int) -> list[int]:
    if not all(-size <= k < size for k in components):
        raise ValueError(
            f"`components` must index a state of size {size}, got {list(components)}."
        )
    return [int(k) % size for k in components]


def _check_labels(labels: Sequence[str] | None, components: list[int]) -> None:
    if labels is not None and (
        isinstance(labels, str) or len(labels) != len(components)
    ):
        raise ValueError(f"`labels` must be a list of length {len(components)}.")
