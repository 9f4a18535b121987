"""What chunks and windows share: a Diffrax step that is cut into sub-steps."""

from .every_step import solve_every_step as solve_every_step
from .solver import AbstractGridSolver as AbstractGridSolver
from .solver import IterationCounts as IterationCounts
from .sub_steps import SubSteps as SubSteps
from .sub_steps import as_grid as as_grid
from .sub_steps import checked as checked
from .sub_steps import locate as locate
