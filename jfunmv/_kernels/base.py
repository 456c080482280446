"""What a kernel must offer. It never chooses another kernel, and knows nothing of input forms or of errors."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times, constant, is_complex
from jfunmv._core.codes import Code
from jfunmv._core.scaling import Scaled
from jfunmv._core.stages import record, static
from jfunmv._functions.base import Function
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied

Bounds = TypeVar("Bounds")  # a pytree: what the kernel must know of A before it starts
Codes = Int[Array, "times columns"]


class Layout(NamedTuple):
    """The size of an operator, as numbers and not as shapes."""

    size: float
    stored: float | None  # the numbers that a product reads; None for a callable, whose products may be of any cost
    is_complex: bool
    is_hermitian: bool  # as it stands, without a mass

    @classmethod
    def of(cls, op: Linear) -> "Layout":
        stored = None if op.numbers_read is None else float(op.numbers_read)
        return cls(float(op.order), stored, is_complex(op.dtype), op.hermitian and op.weights is None)

    def as_arrays(self) -> "Layout":
        """To pass between stages, where Python's floats would put float64 into a float32 program."""
        return jax.tree.map(lambda x: np.float32(x) if isinstance(x, float) else x, self)


@record
class Request:
    """A call without its operator and its vectors, for the stages that all n share."""

    settings: Settings = static()
    t_order: int = static()  # the outputs come with so many derivatives in t
    certify: bool = static()  # derivatives will use the bounds on other vectors, so test them beyond what B excites
    t: Times  # 0 in place of any time that cannot be used
    screened: Codes  # OK unless the input is at fault
    survey: Survey
    layout: Layout
    exponents: Int[Array, " columns"]  # of B
    peaks: Float[Array, " columns"]  # of its mantissa, as `Linear.gauge` sees it

    @property
    def usable(self) -> Bool[Array, "times columns"]:
        return self.screened == Code.OK

    def for_each_time(self, per_column: Array) -> Array:
        return self.settings.for_each_time(per_column, len(self.t))


class Call(NamedTuple):
    request: Request
    op: Linear
    B: Scaled


class Planned(NamedTuple, Generic[Bounds]):
    bounds: Bounds
    is_own: Bool[Array, ""]  # they came from this very operator
    table: Any = None  # from `Kernel.tabulate`, for the very times of this call


class Price(NamedTuple):
    """What is known before the work starts."""

    products: Float[Array, " times"]  # a bound per column for each time; floats, so that they cannot wrap
    total: Float[Array, ""]  # the same for all the times together
    overflows: Bool[Array, " times"]  # ‖f(A)‖·‖b‖ is known to
    overhead: Float[Array, " times"] | float = 0.0  # rough nanoseconds of other work, per product and time


# Whether the kernel is to run at this price. It is a pytree, so a stage can take it.
Runs = Callable[[Request, Price], Bool[Array, ""]]


class Work(NamedTuple):
    products: Int[Array, ""]  # per column, for the outputs
    shared: Int[Array, ""]  # for the outputs of all the columns together
    wasted: Int[Array, ""]  # per column, for outputs that were abandoned
    planning: Int[Array, ""]
    degree: Int[Array, ""]
    scaling: Int[Array, ""]
    bound: Int[Array, ""]  # the price that was held against the cap

    @classmethod
    def none(cls) -> "Work":
        return cls(*[constant(0, np.int32)] * len(cls._fields))

    def after(self, abandoned: "Work") -> "Work":
        wasted = self.wasted + abandoned.wasted + abandoned.products
        return self._replace(wasted=wasted, planning=self.planning + abandoned.planning)


class Attempt(NamedTuple, Generic[Bounds]):
    codes: Codes
    work: Work
    bounds: Bounds  # as used, for derivatives to use again
    hands_over: Bool[Array, ""]  # another kernel may do better
    may_drown_derivatives: Bool[Array, ""]  # `drowns` is worth asking


class Kernel(abc.ABC, Generic[Bounds]):
    name: ClassVar[str]
    most_products: ClassVar[int] = HIGHEST_CAP  # per column, whatever the cap is
    about_the_cap: ClassVar[str] = ""  # ends the error for a time that is over it
    uses_complex: ClassVar[bool] = False  # numbers, even for real input
    has_inner_bounds: ClassVar[bool] = False  # which hold only for the operator that gave them

    @abc.abstractmethod
    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        """Say what is missing, if the kernel cannot take this function and operator."""

    @abc.abstractmethod
    def blank_bounds(self, settings: Settings, op: Linear) -> Bounds:
        """Bounds of the right shapes, which are quick to trace."""

    @abc.abstractmethod
    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Bounds, Array]:
        """Return bounds for a plan, for these times or for any, and the products spent."""

    @abc.abstractmethod
    def rescaled(self, settings: Settings, bounds: Bounds, exponent: Int[Array, ""], op: Linear) -> Bounds:
        """Return the bounds of 2^exponent times their operator, in the dtypes that go with op."""

    @abc.abstractmethod
    def price(self, settings: Settings, bounds: Bounds, t: Times) -> tuple[Price, Bool[Array, ""]]:
        """Price a call with the planned operator. Also say whether no B can make it hand over."""

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, planned: Planned[Bounds], t: Times) -> Any:
        """Do the work that is the same in many calls at these times, and in their first derivatives in A and B."""
        return None

    @abc.abstractmethod
    def attempt(
        self, call: Call, planned: Planned[Bounds] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Bounds]]:
        """Find bounds, run if `runs` says so, and judge the result. If it does not run, `outputs` stay.

        It may be called eagerly, so it is one or more stages.
        """

    @abc.abstractmethod
    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Bounds], t_order: int, order: int
    ) -> Scaled:
        """Return the outputs as `op.observe` has them, accurate for `order` derivatives in A in forward mode."""

    @abc.abstractmethod
    def adjoint(
        self,
        settings: Settings,
        t: Times,
        varied: Varied,
        B: Scaled,
        cotangent: Scaled,
        known: Planned[Bounds],
        order: int,
    ) -> tuple[list[Array], Block]:
        """Return the cotangents of the operator's parameters and of B. `order` counts the former's.

        That of the outputs has an exponent for each time and column.
        """

    def drowns(self, settings: Settings, t: Times, op: Linear, bounds: Bounds, given: Array, result: Array) -> Array:
        """Whether rounding may exceed a result of this size, from columns of the given size."""
        return jnp.bool(False)


def blank_outputs(settings: Settings, t: Times, op: Linear, B: Block, t_order: int) -> Outputs:
    shape = len(t), t_order + 1, len(settings.function.outputs), len(B) // settings.groups, op.observed_size
    return jnp.zeros(shape, B.dtype)
