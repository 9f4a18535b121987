"""The small print: where and when a figure was measured."""

import contextlib
import datetime
import importlib.metadata
import os
import platform
import re
from pathlib import Path

import jax

_PACKAGES = ("JAX", "Diffrax", "probdiffeq", "SciPy", "probsolvers")


def small_print() -> str:
    parts = [f"{_processor()}, {_num_cores()} cores"]
    if jax.default_backend() != "cpu":
        parts.append(jax.devices()[0].device_kind)
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    parts.append(", ".join(versions))
    if flags := os.environ.get("XLA_FLAGS"):
        parts.append(f"`XLA_FLAGS={flags}`")
    parts.append(datetime.date.today().isoformat())
    return f"<sub>{'; '.join(parts)}</sub>"


def _processor() -> str:
    # On Linux, `platform` knows only the architecture.
    with contextlib.suppress(OSError):
        if found := re.search(
            r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()
        ):
            return re.sub(r"\((R|TM)\)", "", found[1])
    return platform.processor() or platform.machine()


def _num_cores() -> int | None:
    try:
        return len(os.sched_getaffinity(0))
    except AttributeError:  # Only Linux has it.
        return os.cpu_count()
