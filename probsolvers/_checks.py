"""Checks of constructor arguments, with errors that name the argument and the cure."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def check_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")


def check_count(name: str, value: int, least: int = 1) -> None:
    check_integer(name, value)
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")


def check_between(name: str, value: int, least: int, most: int) -> None:
    check_integer(name, value)
    if not least <= value <= most:
        raise ValueError(f"`{name}` must be between {least} and {most}, got {value}.")


def check_callable(fn: object, arguments: str = "t, y, args") -> None:
    if not callable(fn):
        raise TypeError(f"`fn` must be a function `fn({arguments})`, got {fn!r}.")


def check_part(name: str, value: object, kind: type, example: str) -> None:
    if isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"`{name}` must be an instance, not a class: pass `{value.__name__}()`."
        )
    raise TypeError(
        f"`{name}` must be of type `{kind.__name__}`, as in `{name}={example}`, got "
        f"{value!r}."
    )


def check_tolerance(name: str, value: Any) -> None:
    if value is None or is_traced(value):
        return
    is_number = eqx.is_array_like(value) and np.ndim(value) == 0
    if not (is_number and np.isrealobj(value) and 0 <= float(value) < np.inf):
        raise ValueError(
            f"`{name}` must be a number that is not negative, or None, got {value!r}."
        )


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def as_array(value: Any, requirement: str) -> Array:
    """`value` as an array that, if it is known, stays so under `jit`."""
    try:
        with jax.ensure_compile_time_eval():
            return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{requirement}, got {value!r}.") from error


def as_real_array(
    value: Any,
    requirement: str,
    *,
    max_ndim: int,
    valid: Callable[[np.ndarray], Any] = np.isfinite,
) -> Float[Array, "..."]:
    """`value` as floats, checked as far as it is known. A matrix must be square.

    `requirement` is the error.
    """
    array = as_array(value, requirement)
    if array.ndim > max_ndim or array.size == 0 or jnp.iscomplexobj(array):
        raise ValueError(f"{requirement}, got {eqx.tree_pformat(array)}.")
    if not is_traced(array):
        if not np.all(np.isfinite(np.asarray(array)) & valid(np.asarray(array))):
            raise ValueError(f"{requirement}, got {value}.")
    if array.ndim == 2 and array.shape[0] != array.shape[1]:
        raise ValueError(f"{requirement}, got the shape {array.shape}.")
    # Never a weak type, so that however it was written, it recompiles nothing.
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(array.dtype if floating else jnp.result_type(float))
