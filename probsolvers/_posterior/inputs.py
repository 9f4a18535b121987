import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.flattening import Flattening
from .._adapter.uncertain import Uncertain
from .._gaussian import Gaussian
from .._linalg import matmul


class Inputs(eqx.Module):
    """The uncertain numbers in `(y0, args)`: `mean + factor @ z`.

    z are the first sources of the posterior's `Process`.
    """

    mean: Float[Array, " numbers"]
    factor: Float[Array, "numbers sources"]
    flattening: Flattening

    def given(self, sources: Gaussian) -> Self:
        mean, factor = (
            x[0, : self.factor.shape[1]] for x in (sources.mean, sources.factor)
        )
        mean = self.mean + matmul(self.factor, mean)[:, 0]
        return dataclasses.replace(self, mean=mean, factor=matmul(self.factor, factor))

    def as_uncertain(self) -> Uncertain:
        mean = self.flattening.unravel(self.mean[None])
        # After a failure it is `inf`, which no user may pass.
        cov = matmul(self.factor, self.factor.T)
        exact = Uncertain(mean, cov=jnp.zeros_like(cov))
        return eqx.tree_at(lambda x: x._cov, exact, cov)
