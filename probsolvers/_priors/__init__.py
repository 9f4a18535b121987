from .base import AbstractPrior as AbstractPrior
from .base import Transition as Transition
from .base import discretise_blocks as discretise_blocks
from .base import linear_blocks as linear_blocks
from .base import log_noise_unit as log_noise_unit
from .base import refine_blocks as refine_blocks
from .matern import Matern as Matern
from .ornstein_uhlenbeck import (
    IntegratedOrnsteinUhlenbeck as IntegratedOrnsteinUhlenbeck,
)
from .wiener import IntegratedWiener as IntegratedWiener
from .wiener import shift_polynomial as shift_polynomial
from .wiener import wiener_noise_factor as wiener_noise_factor
