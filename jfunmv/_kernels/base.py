"""What a kernel must offer. It finishes its job or gives a code, and knows nothing of input forms or of errors."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times
from jfunmv._core.errors import Explain, one_if_ok
from jfunmv._core.records import record, static
from jfunmv._core.scaling import Scaled
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied

Codes = Int[Array, "times columns"]
METHODS = ("taylor", "chebyshev", "dense", "rational")


class Known(NamedTuple):
    """What a plan, or a loop around many calls, has found out about the operator."""

    bounds: Any  # from `Kernel.find_bounds`, or None
    is_own: Bool[Array, ""]  # the bounds came from this very operator
    survey: Survey | None = None
    table: Any = None  # from `Kernel.tabulate`, for the very times of this call


@record
class Call:
    """The times, the operator and the columns, and the derivatives that the outputs must serve."""

    settings: Settings = static()
    t: Times  # 0 in place of any time that cannot be used
    op: Linear
    B: Scaled
    t_order: int = static()  # the outputs come with so many derivatives in t
    order: int = static()  # they must be accurate for so many derivatives in the operator's arrays
    order_in_a: int = static(default=0)  # so many of those move A itself, and not only a function that it carries
    moves_function: bool = static(default=False)
    has_function_tangents: bool = static(default=False)  # it moves in forward mode
    depth: int = static(default=0)  # the number of derivatives in the operator's arrays and in B together
    moves_columns: bool = static(default=False)  # the cotangent of B is wanted

    def but(self, **changes: Any) -> "Call":
        return dataclasses.replace(self, **changes)

    @property
    def columns(self) -> int:
        """The number of columns in one group."""
        return len(self.B.mantissa) // self.settings.groups

    def for_each_time(self, per_column: Array) -> Array:
        """Arrange a value for each of B's columns as the codes are."""
        return jnp.broadcast_to(self.settings.for_each_time(per_column, len(self.t)), (len(self.t), self.columns))

    def one_if_ok(self, code: Int[Array, ""], explain: Explain) -> Array:
        """Return 1 for a derivative that was delivered. Otherwise raise when the program runs, or return NaN."""
        return one_if_ok(explain, code, self.settings.checks_derivatives)

    def zero_outputs(self) -> Scaled:
        zeros = zero_outputs(self.settings, self.t, self.op, self.B.mantissa, self.t_order)
        return Scaled(zeros, jnp.zeros((len(self.t), self.columns), jnp.int32))


class Work(NamedTuple):
    """The counts behind `Stats`."""

    method: Any  # a place in METHODS
    products: Any = 0  # per column, for the outputs
    shared: Any = 0  # for the outputs of all the columns together
    wasted: Any = 0  # per column, for outputs that were abandoned
    planning: Any = 0
    degree: Any = 0
    steps: Any = 0
    bound: Any = 0  # on the products per column, which was held against the cap

    def as_arrays(self) -> "Work":
        return Work(*(jnp.asarray(count, jnp.int32) for count in self))


class Residuals(NamedTuple):
    """What the value hands to its derivatives."""

    shared: Any  # a pytree, the same for all times and columns
    vectors: Any = None  # a pytree of blocks, with a row for each column of B


class Solution(NamedTuple):
    outputs: Scaled  # as `op.observe` has them. The caller looks for overflow
    codes: Codes
    work: Work
    residuals: Residuals


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    name: ClassVar[str]  # the `method` that it belongs to
    uses_complex: ClassVar[bool] = False  # numbers, even for real input
    has_bounded_mantissa: ClassVar[bool] = False  # only the exponent of a delivered output can be very large
    keeps_signs: ClassVar[bool] = False  # a result that cannot be negative never is
    has_inner_bounds: ClassVar[bool] = False  # which hold only for the operator that gave them

    @abc.abstractmethod
    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        """Return the outputs. With `certify`, the residuals must serve derivatives, which have other vectors than B."""

    @abc.abstractmethod
    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        """Return the outputs again, by steps that JAX can differentiate in forward mode."""

    @abc.abstractmethod
    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        """Return the cotangents of the operator's parameters and of B.

        Unless this `is_first` derivative, JAX differentiates it in forward mode, and the residuals do not move.
        """

    def most_products(self, is_sampled: bool) -> int:
        """Return the most products for a column that this kernel takes on, whatever the cap is."""
        return HIGHEST_CAP

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey) -> tuple[Any, Array]:
        """Return the bounds of a plan, which serve any time, and the products spent."""
        raise NotImplementedError

    def rescaled(self, settings: Settings, bounds: Any, exponent: Int[Array, ""], op: Linear) -> Any:
        """Return the bounds of 2^exponent times their operator, in the dtypes that go with op."""
        raise NotImplementedError

    def cost(self, settings: Settings, bounds: Any, t: Times) -> Float[Array, ""]:
        """Return a bound on the products per column, for the operator that gave the bounds."""
        raise NotImplementedError

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> tuple[Known, Array]:
        """Do the work that many calls at these times share. Also return the products spent."""
        return self.with_bounds(settings, op, survey, known)

    def with_bounds(self, settings: Settings, op: Linear, survey: Survey, known: Known) -> tuple[Known, Array]:
        """Find the bounds that calls at any times share, unless they are known. Also return the products spent."""
        if known.bounds is not None:
            return known, jnp.int32(0)
        bounds, products = self.find_bounds(settings, op, survey)
        return known._replace(bounds=bounds), products

    def for_steps(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> Known:
        """Do the work that is shared by calls at times about as long as these."""
        return self.with_bounds(settings, op, survey, known)[0]

    def standing_in(self, call: Call, extent: Float[Array, " 2"]) -> tuple[Call, Residuals, Array | int]:
        """Prepare a derivative of another kernel's value, for eigenvalues from −extent[0] to extent[1].

        Also return 1, or NaN if that derivative is beyond this kernel.
        """
        raise NotImplementedError

    def work(self, **counts: Any) -> Work:
        return Work(METHODS.index(self.name), **counts).as_arrays()


def zero_outputs(settings: Settings, t: Times, op: Linear, B: Block, t_order: int) -> Outputs:
    shape = len(t), t_order + 1, len(settings.function.outputs), len(B) // settings.groups, op.observed_size
    return jnp.zeros(shape, B.dtype)
