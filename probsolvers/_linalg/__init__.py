"""Small dense linear algebra, over any leading axes.

On a CPU, XLA compiles a whole solve into one kernel only if its loop holds no library
call. So small matrices go through plain `jnp` there, and only large ones through LAPACK
and BLAS. Other devices get their library at every size.
"""

from .elementwise import (
    apart,
    finite_part,
    hypot,
    hypot_or_inf,
    norm,
    powers,
    quotient,
    rms,
    safe_reciprocal,
    safe_sqrt,
    smallest_scale,
)
from .lapack import without_lapack
from .orthogonal import orthogonalise, orthonormal_columns, triangularise
from .product import at_full_precision, matmul, matvec
from .slicing import diagonal, identity, line
from .solving import inverse, linear_solver, solve, solve_lower, solve_lu

__all__ = [
    "apart",
    "at_full_precision",
    "diagonal",
    "finite_part",
    "hypot",
    "hypot_or_inf",
    "identity",
    "inverse",
    "line",
    "linear_solver",
    "matmul",
    "matvec",
    "norm",
    "orthogonalise",
    "orthonormal_columns",
    "powers",
    "quotient",
    "rms",
    "safe_reciprocal",
    "safe_sqrt",
    "smallest_scale",
    "solve",
    "solve_lower",
    "solve_lu",
    "triangularise",
    "without_lapack",
]
