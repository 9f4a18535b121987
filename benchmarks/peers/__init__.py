"""Other libraries, set up as closely as they allow to our solvers."""
