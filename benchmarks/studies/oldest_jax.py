"""Every comparison with probdiffeq again, on the oldest JAX that we support."""

import dataclasses
from collections.abc import Iterator

import jax

from ..harness import cases
from ..harness.duel import HEADER, Duel
from ..harness.report import Report, Table, Unavailable
from . import filters, posterior, training

_VERSION = "0.10"


def oldest_jax(quick: bool) -> Report:
    if not jax.__version__.startswith(f"{_VERSION}."):
        raise Unavailable(f"run it with a Python that has JAX {_VERSION}.")
    rows = [dataclasses.replace(x, target=1).row()[:-1] for x in _duels(quick)]
    return [Table(HEADER[:-1], rows)]


def _duels(quick: bool) -> Iterator[Duel]:
    yield from filters.small_duels(quick)
    yield filters.beside_probdiffeq(cases.STIFF, "EK1(4)", None)
    yield filters.beside_probdiffeq(cases.SECOND_ORDER, "EK0(6)", None)
    yield from filters.large_duels(quick)
    yield from posterior.smoother_duels(quick)
    for likelihood in (False, True):
        yield from training.duels(likelihood)
