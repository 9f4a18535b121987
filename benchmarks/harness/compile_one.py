"""Prints the seconds that one program takes to trace and compile in this process."""

import importlib
import json
import sys

import jax

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    module, name, arguments, cache = json.loads(sys.argv[1])
    jax.config.update("jax_compilation_cache_dir", cache)
    program = getattr(importlib.import_module(module), name)(*arguments)
    jax.jit(lambda x: x + 1)(1.0)  # Start the backend.
    print(program.compile_seconds)
