from .operator import BlockBidiagonalOperator as BlockBidiagonalOperator
from .solvers import AbstractBidiagonalSolver as AbstractBidiagonalSolver
from .solvers import CyclicReduction as CyclicReduction
from .solvers import Elimination as Elimination
from .solvers import Thomas as Thomas
