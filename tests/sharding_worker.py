"""Runs `examples/sharded_training.py`, and saves what `test_sharding` checks.

A process fixes its devices when JAX starts, so this cannot run inside pytest's. The
first argument is the file to write, and the others go to the example.
"""

import functools
import sys
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxlib import _jax

from examples import sharded_training as example


def program(function, *arguments):
    return function.lower(*arguments).compile().compiled.as_text()


def main():
    path = sys.argv.pop(1)
    # Gloo listens at the host name's address, and JAX has no option to change that.
    on_loopback = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    function = example.loss_and_gradient
    with (
        mock.patch.object(_jax, "make_gloo_tcp_collectives", wraps=on_loopback) as gloo,
        mock.patch.object(example, "loss_and_gradient", wraps=function) as calls,
    ):
        example.main()
    assert gloo.called == (jax.process_count() > 1)

    # These reuse the program that the example compiled.
    mlp, batch, mesh = calls.call_args_list[0].args
    loss, gradient = jax.device_get(function(mlp, batch, mesh))
    found = {
        "loss": loss,
        "gradient": ravel_pytree(gradient)[0],
        "rows": [row.index[0].start for row in batch.addressable_shards],
        "program": program(function, mlp, batch, mesh),
    }

    _, data = example.make_problem(quick=True)
    data[-1, 0] = np.nan
    try:
        example.train(mlp, data, num_steps=50)
        found["failure"] = ""
    except SystemExit as error:
        found["failure"] = str(error)

    if jax.process_count() == 1:
        plain = eqx.filter_jit(example.mean_square)
        found["plain_program"] = program(plain, mlp, batch)
    np.savez(path, **found)


if __name__ == "__main__":
    main()
