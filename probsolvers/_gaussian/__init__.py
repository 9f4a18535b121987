from .algebra import Conditional as Conditional
from .algebra import Gaussian as Gaussian
from .algebra import Split as Split
from .algebra import split as split
from .blocks import Blocks as Blocks
