import dataclasses

import equinox as eqx
from jaxtyping import Array, Float

from .._checks import check_integer, check_part
from .._field import Field
from .._gaussian import Blocks
from .._jacobian import AbstractJacobian, AnalyticDiagonal, ForwardJacobian
from .._priors import AbstractPrior, IntegratedWiener
from .._types import Scalar
from .advance import BlockJacobian
from .base import AbstractODEFilter
from .calibration import AbstractCalibration, DynamicScale
from .initialisation import AbstractInitialisation, AutomaticInit


class EK0(AbstractODEFilter):
    """The explicit ODE filter, for non-stiff problems and neural ODEs.

    A step evaluates the field once, and its cost is linear in the state size. It is
    stable only for short steps, the more so at high order, so prefer a
    `diffrax.PIDController` to fixed steps.

    **Arguments:**

    - `num_derivatives`: how many derivatives to model, from 1 to 11. It is the order.
    - `prior`: the process that models the solution.
    - `calibration`: how to choose the prior's scale. Use `MLEScale()` on fixed steps.
    - `initialisation`: how to find the derivatives at the start.
    - `check_divergence`: whether to fail a step once the solve has gone unstable.

    From Krämer and Hennig, *Stable implementation of probabilistic ODE solvers*.
    """

    num_derivatives: int = eqx.field(default=3, static=True)
    _: dataclasses.KW_ONLY
    prior: AbstractPrior = IntegratedWiener()
    calibration: AbstractCalibration = DynamicScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)

    def _blocks(self, size: int) -> Blocks:
        if self.calibration.per_dimension:
            return Blocks.diagonal(size)
        return Blocks.isotropic(size)

    def _block_jacobian(self) -> None:
        return None


class EK1(AbstractODEFilter):
    """The semi-implicit ODE filter, for stiff problems and full covariances.

    A step evaluates the field and its Jacobian once. Its cost is cubic in the state
    size.

    **Arguments:** those of `EK0`, with one scale for all components, and

    - `jacobian`: how to get the Jacobian of the field.
    - `max_covariance_size`: refuse a problem whose covariance would have more rows than
        this. It has `num_derivatives + 1` for each component.

    From Krämer and Hennig, *Stable implementation of probabilistic ODE solvers*.
    """

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    prior: AbstractPrior = IntegratedWiener()
    calibration: AbstractCalibration = DynamicScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    jacobian: AbstractJacobian = ForwardJacobian()
    max_covariance_size: int = eqx.field(default=2048, static=True)

    def __check_init__(self) -> None:
        check_part("jacobian", self.jacobian, AbstractJacobian, "AnalyticJacobian(fn)")
        check_integer("max_covariance_size", self.max_covariance_size)
        if isinstance(self.jacobian, AnalyticDiagonal):
            raise ValueError(
                "`EK1` needs the full Jacobian. Pass `jacobian=AnalyticJacobian(fn)`, "
                "or use `AnalyticDiagonal` with `DiagonalEK1`."
            )
        calibration = self.calibration
        if isinstance(calibration, AbstractCalibration) and calibration.per_dimension:
            raise ValueError(
                "`EK1` couples the components, so its `calibration` cannot have a "
                "scale per dimension. Use one scale, or `EK0` or `DiagonalEK1`."
            )

    def _blocks(self, size: int) -> Blocks:
        check_covariance_size(
            "EK1", size, self.num_derivatives, self.max_covariance_size
        )
        return Blocks.dense(size)

    def _block_jacobian(self) -> BlockJacobian:
        def full(
            field: Field, t: Scalar, y: Float[Array, "order d"]
        ) -> tuple[Float[Array, " d"], Float[Array, "1 d order d"]]:
            value, matrix = self.jacobian.matrix(field, t, y)
            return value, matrix[None]

        return full


class DiagonalEK1(AbstractODEFilter):
    """`EK1` with only the Jacobian's diagonal, for large problems that are stiff in it.

    Memory is linear in the state size d. So is time with `AnalyticDiagonal`; otherwise
    a step takes d Jacobian–vector products.

    **Arguments:** those of `EK0`, and

    - `jacobian`: how to get the diagonal of the field's Jacobian.

    From Krämer, Bosch, Schmidt and Hennig, *Probabilistic ODE solutions in millions of
    dimensions*.
    """

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    prior: AbstractPrior = IntegratedWiener()
    calibration: AbstractCalibration = DynamicScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    jacobian: AbstractJacobian = ForwardJacobian()

    def __check_init__(self) -> None:
        check_part("jacobian", self.jacobian, AbstractJacobian, "AnalyticDiagonal(fn)")

    def _blocks(self, size: int) -> Blocks:
        return Blocks.diagonal(size)

    def _block_jacobian(self) -> BlockJacobian:
        def diagonal(
            field: Field, t: Scalar, y: Float[Array, "order d"]
        ) -> tuple[Float[Array, " d"], Float[Array, "d 1 order 1"]]:
            value, entries = self.jacobian.diagonal(field, t, y)
            return value, entries.T[:, None, :, None]

        return diagonal


def check_covariance_size(name: str, size: int, order: int, limit: int) -> None:
    rows = size * (order + 1)
    if rows > limit:
        raise ValueError(
            f"`{name}` on {size} components needs a covariance of {rows} rows, above "
            f"`max_covariance_size={limit}`. Raise that, or use `DiagonalEK1` or "
            "`EK0`. `BacksolveAdjoint` adds every parameter to the state: give it its "
            "own solver, `BacksolveAdjoint(solver=...)`."
        )
