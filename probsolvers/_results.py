from typing import Any

import diffrax

RESULTS: Any = diffrax.RESULTS  # Pyright rejects the inherited members.
