import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.field import Field
from .._adapter.reach import Reach
from .._adapter.solver import time_derivative
from .._checks import check_count, check_part
from .._filter.calibration import AbstractCalibration, ErrorMatchedScale
from .._filter.equation import BlockJacobian
from .._gaussian import Blocks
from .._implicit.jacobian import (
    AbstractJacobian,
    AnalyticDiagonal,
    ForwardJacobian,
    ReverseJacobian,
)
from .._model.initialisation import AbstractInitialisation, AutomaticInit
from .._priors import AbstractPrior, IntegratedWiener
from .._types import RealLike, Scalar
from .base import AbstractODEFilter


class AbstractEK0(AbstractODEFilter):
    """A filter that computes no Jacobian, so that all components share one gain."""

    def _blocks(self, size: int) -> Blocks:
        if self.calibration.per_dimension:
            return Blocks.diagonal(size)
        return Blocks.isotropic(size)

    def _block_jacobian(
        self, blocks: Blocks, linear_part: Float[Array, "blocks group group"] | None
    ) -> BlockJacobian | None:
        if linear_part is None:
            return None
        return lambda field, t, y: (field(t, y), _on_last_row(linear_part, len(y)))


class EK0(AbstractEK0):
    """The explicit ODE filter of the paper. `IteratedEK0` is usually the better choice.

    A step evaluates the field once, and its cost is linear in the state size. It is
    stable only for short steps, the more so at high order, so prefer a
    `diffrax.PIDController` to fixed steps.

    **Arguments:**

    - `num_derivatives`: how many derivatives to model, from 1 to 11. It is the order.
    - `prior`: the process that models the solution.
    - `calibration`: how to size the error bars. By default they match the error.
    - `initialisation`: how to find the derivatives at the start.
    - `check_divergence`: whether to fail a step once the solve has gone unstable.
    - `max_covariance_size`: refuse a dense covariance, as a prior with a matrix rate
        needs, with more rows than this. A component has `num_derivatives + 1`.

    From Krämer and Hennig, *Stable implementation of probabilistic ODE solvers*.
    """

    num_derivatives: int = eqx.field(default=3, static=True)
    _: dataclasses.KW_ONLY
    prior: AbstractPrior = IntegratedWiener()
    calibration: AbstractCalibration = ErrorMatchedScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    max_covariance_size: int = eqx.field(default=2048, static=True)
    iterations: ClassVar[int] = 1


class IteratedEK0(AbstractEK0):
    """The filter for non-stiff problems and neural ODEs, on fixed or adaptive steps.

    After `EK0`'s update it evaluates the field at the updated mean, and updates again
    from the same prediction with the same gain. At order 4 that is stable for steps 11
    times as long.

    **Arguments:** those of `EK0`, and

    - `iterations`: how often a step evaluates the field and updates. With one, and the
        same `calibration`, it is `EK0`.
    """

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    iterations: int = eqx.field(default=2, static=True)
    calibration: AbstractCalibration = ErrorMatchedScale(hold_on_equal_steps=True)
    prior: AbstractPrior = IntegratedWiener()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    max_covariance_size: int = eqx.field(default=2048, static=True)

    def __check_init__(self) -> None:
        check_count("iterations", self.iterations)


class AbstractEK1(AbstractODEFilter):
    """A filter with the whole Jacobian."""

    jacobian: eqx.AbstractVar[AbstractJacobian]
    _is_implicit: ClassVar[bool] = True

    def __check_init__(self) -> None:
        name = type(self).__name__
        check_part("jacobian", self.jacobian, AbstractJacobian, "AnalyticJacobian(fn)")
        if isinstance(self.jacobian, AnalyticDiagonal):
            raise ValueError(
                f"`{name}` needs the full Jacobian. Pass "
                "`jacobian=AnalyticJacobian(fn)`, or use `AnalyticDiagonal` with "
                "`DiagonalEK1`."
            )
        calibration = self.calibration
        if isinstance(calibration, AbstractCalibration) and calibration.per_dimension:
            raise ValueError(
                f"`{name}` couples the components, so its `calibration` cannot have a "
                "scale per dimension. Use one scale, or `EK0` or `DiagonalEK1`."
            )

    @property
    def _has_exact_jacobian(self) -> bool:
        return isinstance(self.jacobian, ForwardJacobian | ReverseJacobian)

    def _jacobian_blocks(self, blocks: Blocks) -> Blocks:
        return Blocks.dense(blocks.size)

    def _block_jacobian(
        self, blocks: Blocks, linear_part: Float[Array, "blocks group group"] | None
    ) -> BlockJacobian:
        def full(
            field: Field, t: Scalar, y: Float[Array, "order d"]
        ) -> tuple[Float[Array, " d"], Float[Array, "1 d order d"]]:
            value, matrix = self.jacobian.matrix(field, t, y)
            return value, matrix[None]

        return full


class EK1(AbstractEK1):
    """The semi-implicit ODE filter, for stiff problems and full covariances.

    A step evaluates the field and its Jacobian once. On adaptive steps it does
    so again where the field is not linear over the update. Its cost is cubic in the
    state size: above about 20 components, choose `BlockEK1`.

    **Arguments:** those of `EK0`, with one scale for all components, and

    - `jacobian`: how to get the Jacobian of the field.

    From Krämer and Hennig, *Stable implementation of probabilistic ODE solvers*.
    """

    num_derivatives: int = eqx.field(default=4, static=True)
    _: dataclasses.KW_ONLY
    prior: AbstractPrior = IntegratedWiener()
    calibration: AbstractCalibration = ErrorMatchedScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    jacobian: AbstractJacobian = ForwardJacobian()
    max_covariance_size: int = eqx.field(default=2048, static=True)
    iterations: ClassVar[int] = 1
    _takes_mass: ClassVar[bool] = True

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return time_derivative(terms, self.jacobian, t0, y0, args)

    def _blocks(self, size: int) -> Blocks:
        return Blocks.dense(size)


class BlockEK1(AbstractEK1):
    """`EK1` with one covariance block for each of 20 to 2,000 stiff components.

    It updates the mean with the whole Jacobian, and then drops the covariances between
    components. So a step factorises a matrix of the state's size, where `EK1` has one
    `num_derivatives + 1` times as large. For a diagonal Jacobian it is `DiagonalEK1`.


    **Arguments:** those of `EK1`, and

    - `max_state_size`: refuse a state with more components than this.
    """

    num_derivatives: int = eqx.field(default=3, static=True)
    _: dataclasses.KW_ONLY
    calibration: AbstractCalibration = ErrorMatchedScale(hold_on_equal_steps=True)
    jacobian: AbstractJacobian = ForwardJacobian()
    prior: AbstractPrior = IntegratedWiener()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    max_state_size: int = eqx.field(default=2048, static=True)
    max_covariance_size: int = eqx.field(default=2048, static=True)
    iterations: ClassVar[int] = 1

    def __check_init__(self) -> None:
        check_count("max_state_size", self.max_state_size)

    def _blocks(self, size: int) -> Blocks:
        if size > self.max_state_size:
            raise ValueError(
                f"`BlockEK1` on {size} components needs a dense Jacobian, and is above "
                f"`max_state_size={self.max_state_size}`. Raise that, or use `Radau` "
                "with a `linear_solver`. `BacksolveAdjoint` adds every parameter to "
                "the state: give it its own solver, `BacksolveAdjoint(solver=...)`."
            )
        return Blocks.diagonal(size)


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
    calibration: AbstractCalibration = ErrorMatchedScale()
    initialisation: AbstractInitialisation = AutomaticInit()
    check_divergence: bool = eqx.field(default=True, static=True)
    jacobian: AbstractJacobian = ForwardJacobian()
    max_covariance_size: int = eqx.field(default=2048, static=True)
    iterations: ClassVar[int] = 1
    _is_implicit: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_part("jacobian", self.jacobian, AbstractJacobian, "AnalyticDiagonal(fn)")

    def _blocks(self, size: int) -> Blocks:
        return Blocks.diagonal(size)

    def _reach(self) -> Reach:
        # On longer steps, the iteration for the derivative would not converge.
        return super()._reach()._replace(coupled=2)

    def _block_jacobian(
        self, blocks: Blocks, linear_part: Float[Array, "blocks group group"] | None
    ) -> BlockJacobian:
        def diagonal(
            field: Field, t: Scalar, y: Float[Array, "order d"]
        ) -> tuple[Float[Array, " d"], Float[Array, "blocks group order group"]]:
            value, entries = self.jacobian.diagonal(field, t, y)
            if linear_part is None or blocks.group == 1:
                return value, entries.T[:, None, :, None]
            own = jnp.eye(blocks.group, dtype=bool)[None, :, None]
            others = _on_last_row(linear_part, len(y))
            return value, jnp.where(own, entries[None, None], others)

        return diagonal


def _on_last_row(
    matrix: Float[Array, "blocks group group"], order: int
) -> Float[Array, "blocks group order group"]:
    return jnp.pad(matrix[:, :, None], [(0, 0), (0, 0), (order - 1, 0), (0, 0)])
