"""Every entry point, under every pair of JAX's transformations.

Tracing finds most faults. By default it runs on a seeded sample, in which each pair
occurs, and each entry point. A smaller sample is run, and compared with a Python loop.
"""

import itertools
import random

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from ..helpers import assert_close, central_differences
from .entry_points import ENTRY_POINTS, SOLVERS

FACTORS = np.array([0.9, 1.2])


def mapped(transform):
    return lambda f: lambda k: jnp.sum(transform(f)(k * FACTORS))


def sharded(f):
    """With the settings that `diffeqsolve` needs too, as in `sharded_training.py`."""

    def local(ks):
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return jax.lax.map(f, ks)

    mesh, spec = Mesh(jax.devices()[:1], "x"), PartitionSpec("x")
    options = dict(mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return jax.shard_map(local, **options)


# Each keeps a function one from a number to a number.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mapped(jax.vmap),
    "grad": jax.grad,
    "jvp": lambda f: lambda k: jax.jvp(f, (k,), (jnp.ones_like(k),))[1],
    "scan": mapped(lambda f: lambda ks: jax.lax.map(f, ks)),
    "shard_map": mapped(sharded),
}


def by_hand(name, f):
    if name in ("grad", "jvp"):
        return lambda k: central_differences(f, k, 1e-3)
    return f if name == "jit" else lambda k: sum(f(x * k) for x in FACTORS)


def needs_direct(pair):
    is_second = set(pair) <= {"grad", "jvp"} and "grad" in pair
    return is_second or pair == ("grad", "shard_map")


def adjoint_for(pair):
    """The one that `diffeqsolve` needs."""
    if "jvp" in pair and "grad" not in pair:
        return diffrax.ForwardMode()
    return (
        diffrax.DirectAdjoint()
        if needs_direct(pair)
        else diffrax.RecursiveCheckpointAdjoint()
    )


def function(entry, solver, inputs, steps, pair):
    fn, adjoint = ENTRY_POINTS[entry][0], adjoint_for(pair)
    options = (inputs == "uncertain", adjoint, steps == "adaptive")
    return lambda k: fn(SOLVERS[solver], k, *options)


def transformed(f, pair):
    return TRANSFORMS[pair[0]](TRANSFORMS[pair[1]](f))


PAIRS = [x for x in itertools.product(TRANSFORMS, repeat=2) if x != ("shard_map",) * 2]
CALLS = [
    (entry, solver, inputs)
    for entry, (_, solvers, takes_uncertain) in ENTRY_POINTS.items()
    for solver in solvers
    for inputs in ["certain", "uncertain"][: 1 + takes_uncertain]
]


def named(case, marks=()):
    name = "-".join([*case[:-1], "_of_".join(case[-1])])
    return pytest.param(case, id=name, marks=marks)


def cases():
    """Those that run by default, and then all others."""
    rng = random.Random(0)
    steps = ["fixed", "adaptive"]
    every = [(*call, rng.choice(steps), pair) for call in CALLS for pair in PAIRS]
    # Diffrax cannot find an event's root there.
    every = [x for x in every if x[0] != "reset_at_root" or "shard_map" not in x[-1]]
    rng.shuffle(every)
    seen, sample = set(), []
    for case in every:
        entry, solver, inputs, _, pair = case
        is_new = pair not in seen and (entry not in seen or seen >= set(ENTRY_POINTS))
        # Under `DirectAdjoint`, the others take a minute to trace.
        is_plain = (solver, inputs) == ("Tsit5", "certain")
        is_one_solve = entry not in ("assimilate", "apply_reset", "reset_at_root")
        is_cheap = is_plain and is_one_solve or not needs_direct(pair)
        # These solvers, and a root finder, each take several times as long.
        if entry == "reset_at_root" or "grad" in pair:
            is_cheap &= solver not in ("ParaIEKS", "chunked", "EK1")
        if is_new and is_cheap:
            seen |= {entry, pair}
            sample.append(case)
    others = [named(x, pytest.mark.exhaustive) for x in every if x not in sample]
    return [*map(named, sample), *others]


@pytest.mark.parametrize("case", cases())
def test_it_traces(case):
    traced = jax.jit(transformed(function(*case), case[-1])).trace(1.0)
    # Forward mode through a `custom_vjp` fails only in lowering.
    assert (traced.lower() if "jvp" in case[-1] else traced).out_info.shape == ()


@pytest.mark.parametrize(
    "case",
    [
        named(("log_likelihood", "Radau", "uncertain", "fixed", ("grad", "vmap"))),
        named(("condition", "resets", "certain", "fixed", ("vmap", "jvp"))),
        named(("solve_on_grid", "chunked", "certain", "fixed", ("grad", "scan"))),
        named(("sample", "Tsit5", "certain", "fixed", ("shard_map", "grad"))),
        *(
            named((*call, "fixed", ("grad", "vmap")), pytest.mark.exhaustive)
            for call in CALLS
            if call[0] in ("probsolve", "assimilate", "reset_at_root", "smooth")
        ),
    ],
)
def test_it_equals_a_python_loop(case):
    f, (outer, inner) = function(*case), case[-1]
    expected = by_hand(outer, by_hand(inner, jax.jit(f)))(1.0)
    assert_close(jax.jit(transformed(f, case[-1]))(1.0), expected, rtol=1e-3)
