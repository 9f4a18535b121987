"""One result by two routes: ours for a CPU, and the library's for other devices.

The route is chosen when the program is lowered. `lax.platform_dependent` does that too,
but it traces and differentiates both routes, which a CPU pays for in every program. So
this primitive holds the CPU's route as a jaxpr, and the other as a Python function that
only the lowering for another device calls.
"""

import functools as ft
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.experimental.jet import jet, jet_rules
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")
_Route = Callable[..., Sequence[Array]]


class _Routes(NamedTuple):
    cpu: Any  # A closed jaxpr.
    default: _Route
    # Whether only other devices get here. The jaxpr then gives just the types.
    off_cpu: bool


def by_platform(
    cpu: Callable[..., T], default: Callable[..., T], *operands: Array, **static: int
) -> T:
    """`cpu(*operands, **static)` on a CPU, and `default` of the same elsewhere.

    Both must return the same shapes. The trace is cached, so they should be functions
    of a module that depend on nothing but their arguments.
    """
    return _cached(cpu, default, tuple(static.items()), *operands)


@ft.partial(jax.jit, static_argnums=(0, 1, 2), inline=True)
def _cached(cpu: Callable, default: Callable, static: tuple, *operands: Array) -> Any:
    cpu, default = (ft.partial(route, **dict(static)) for route in (cpu, default))
    return _bind(cpu, default, False, *operands)


def _bind(cpu: Callable, default: Callable, off_cpu: bool, *operands: Array) -> Any:
    traced, shapes = jax.make_jaxpr(cpu, return_shape=True)(*operands)
    routes = _Routes(traced, lambda *xs: jax.tree.leaves(default(*xs)), off_cpu)
    leaves = _choice.bind(*operands, routes=routes)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _on_cpu(*operands: Array, routes: _Routes) -> Sequence[Array]:
    return jaxpr_as_fun(routes.cpu)(*operands)


def _elsewhere(*operands: Array, routes: _Routes) -> Sequence[Array]:
    return routes.default(*operands)


def _branch(*operands: Array, routes: _Routes) -> Sequence[Array]:
    return jax.lax.platform_dependent(
        *operands, cpu=jaxpr_as_fun(routes.cpu), default=routes.default
    )


def _jvp(primals: Sequence, tangents: Sequence, *, routes: _Routes) -> Any:
    moving = tuple(not isinstance(x, ad.Zero) for x in tangents)
    return _push(routes, moving, *primals, *_split(moving, tangents)[0])


@ft.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _push(routes: _Routes, moving: tuple[bool, ...], *operands: Array) -> Any:
    count, zeros = len(moving), _zeros(routes.cpu.out_avals)

    def push(route: _Route, *xs: Array) -> Any:
        chosen, fixed = _split(moving, xs[:count])
        return jax.jvp(_fixing(route, moving, fixed), chosen, list(xs[count:]))

    if routes.off_cpu:
        tangents = _bind(zeros, lambda *x: push(routes.default, *x)[1], True, *operands)
        return _choice.bind(*operands[:count], routes=routes), tangents
    # JAX must see the CPU's route, to keep what reverse mode needs of it. The other
    # stays closed, and keeps only its operands.
    closed = ft.partial(_bind, zeros, routes.default, True)
    return push(ft.partial(_branch, routes=routes._replace(default=closed)), *operands)


def _transpose(cotangents: Sequence, *operands: Any, routes: _Routes) -> list:
    linear = [ad.is_undefined_primal(x) for x in operands]
    unknown, known = _split(linear, operands)
    zeros, count = _zeros([x.aval for x in unknown]), len(known)

    def pull(route: _Route, *xs: Array) -> Any:
        return jax.vjp(_fixing(route, linear, xs[:count]), *zeros())[1](
            list(xs[count:])
        )

    cpu = zeros if routes.off_cpu else ft.partial(pull, jaxpr_as_fun(routes.cpu))
    given = *known, *map(ad.instantiate_zeros, cotangents)
    pulled = iter(_bind(cpu, ft.partial(pull, routes.default), routes.off_cpu, *given))
    return [next(pulled) if flag else None for flag in linear]


def _batch(_: Any, operands: Sequence, axes: Sequence, *, routes: _Routes) -> Any:
    if all(axis is None for axis in axes):
        out = _choice.bind(*operands, routes=routes)
        return out, [None] * len(out)
    cpu = jax.vmap(jaxpr_as_fun(routes.cpu), tuple(axes))
    out = _bind(cpu, jax.vmap(routes.default, tuple(axes)), routes.off_cpu, *operands)
    return out, [0] * len(out)


def _taylor(operands: Sequence, series: Sequence, *, routes: _Routes) -> Any:
    """By the CPU's route on every device, since `jet` has no rules for the library."""
    return jet(jaxpr_as_fun(routes.cpu), operands, series, factorial_scaled=False)


def _zeros(types: Sequence) -> _Route:
    return lambda *_: [ad.zeros_like_aval(x) for x in types]


def _split(flags: Sequence[bool], items: Sequence) -> tuple[list, list]:
    pairs = list(zip(flags, items, strict=True))
    return [x for flag, x in pairs if flag], [x for flag, x in pairs if not flag]


def _fixing(route: _Route, free: Sequence[bool], fixed: Sequence[Array]) -> _Route:
    """`route` as a function of its `free` operands."""

    def partial(*chosen: Array) -> Sequence[Array]:
        sources = iter(fixed), iter(chosen)
        return route(*(next(sources[flag]) for flag in free))

    return partial


_choice = Primitive("probsolvers_by_platform")
_choice.multiple_results = True
_choice.def_impl(_branch)
_choice.def_abstract_eval(lambda *_, routes: routes.cpu.out_avals)
ad.primitive_jvps[_choice] = _jvp
ad.primitive_transposes[_choice] = _transpose
batching.fancy_primitive_batchers[_choice] = _batch
jet_rules[_choice] = _taylor
mlir.register_lowering(_choice, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_choice, mlir.lower_fun(_on_cpu), "cpu")
