"""Checks of constructor arguments, with errors that name the argument and the cure."""

import numbers


def check_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")


def check_count(name: str, value: int, least: int = 1) -> None:
    check_integer(name, value)
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")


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
