"""What a method can ask of a constraint Jacobian, however it is stored."""

from abc import ABC, abstractmethod

from itsqp_exp.native.record import Matrix, Record, Vector

# With every row scaled to length 1, a row this close to the span of the others is dependent.
RANK_TOLERANCE = 1e-12


class Jacobian(Record, ABC):
    """An m x n matrix J of any rank. It is factorized when first needed, once for each new value.

    Each operation writes into `out`, which may be its input, and returns it.
    `products` counts the calls of `times` and `transpose_times`.
    """

    def __init__(self, m: int, n: int) -> None:
        self.m = m
        self.n = n
        self.products = 0
        self.factorized = False
        self.factorizations = 0
        self.version = 0  # Grows whenever the entries change.

    @abstractmethod
    def times(self, p: Vector, out: Vector) -> Vector:
        """J p."""

    @abstractmethod
    def transpose_times(self, y: Vector, out: Vector) -> Vector:
        """J' y."""

    @abstractmethod
    def project(self, g: Vector, out: Vector) -> Vector:
        """P g, the projection onto Null(J)."""

    @abstractmethod
    def least_squares(self, c: Vector, out: Vector) -> Vector:
        """J+ c, the shortest p that minimizes |J p - c|."""

    @abstractmethod
    def multipliers(self, g: Vector, out: Vector) -> Vector:
        """A y that minimizes |J' y - g|."""

    @abstractmethod
    def rank(self) -> int:
        """The numerical rank, or -1 where it is not known."""

    @abstractmethod
    def row_norms(self, out: Vector, order: float) -> Vector:
        """The norm of each row; `order` is 2.0 or inf."""

    @abstractmethod
    def toarray(self) -> Matrix:
        """J as a new m x n array, which takes time and memory of order m n; for an operator, m products."""

    def invalidate(self) -> None:
        """Have a constant Jacobian evaluated again, after its rows have been rescaled."""

    def write_to(self, array: Matrix) -> None:
        """Into the first m rows of an array with n columns."""
        array[: self.m] = self.toarray()

    @abstractmethod
    def distance(self, other: "Jacobian") -> float:
        """The Frobenius norm of J - other, for another Jacobian of the same problem."""

    @abstractmethod
    def blend(self, other: "Jacobian", share: float) -> None:
        """Move this share of the way to another Jacobian of the same problem. A share of 1 needs no entries yet."""
