"""The types of `minimize`'s arguments. SciPy's classes are described by their attributes, since it ships no types."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike


class HasBounds(Protocol):
    """`Bounds`, `LinearConstraint` or `NonlinearConstraint`."""

    @property
    def lb(self) -> Any: ...
    @property
    def ub(self) -> Any: ...


class HasShape(Protocol):
    """A sparse matrix or a `LinearOperator`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class QuasiNewtonUpdate(Protocol):
    """`BFGS()` or `SR1()`."""

    def get_matrix(self) -> Any: ...


DifferenceName: TypeAlias = Literal["2-point", "3-point", "cs"]
MatrixLike: TypeAlias = ArrayLike | HasShape
# These functions take x, and then `args`.
ObjectiveFunction: TypeAlias = Callable[..., ArrayLike | tuple[ArrayLike, ArrayLike]]
GradientArgument: TypeAlias = Callable[..., ArrayLike] | bool | DifferenceName | None
HessianArgument: TypeAlias = Callable[..., MatrixLike] | MatrixLike | QuasiNewtonUpdate | DifferenceName | None
BoundsArgument: TypeAlias = HasBounds | Iterable[Iterable[float | None]] | None
Constraint: TypeAlias = Mapping[str, object] | HasBounds
ConstraintsArgument: TypeAlias = Constraint | Sequence[Constraint] | None
Callback: TypeAlias = Callable[..., object]
