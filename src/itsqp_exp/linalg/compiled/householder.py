"""A rank-revealing QR factorization of sparse vectors, for compiled code. It holds nothing dense."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import copy, fill
from itsqp_exp.native.record import Record, Vector, compiled_once

Indices = NDArray[np.int64]

# Threshold pivoting: a vector is postponed if its residual norm is below this share of the largest one.
PIVOT_THRESHOLD = 0.1


class Vectors(Record):
    """Sparse vectors, with room for so many entries. Those of vector i lie from `starts[i]` to `ends[i]`."""

    def __init__(self, count: int, capacity: int) -> None:
        self.starts: Indices = np.empty(count, np.int64)
        self.ends: Indices = np.empty(count, np.int64)
        self.places: Indices = np.empty(capacity, np.int64)
        self.values, self.used = np.empty(capacity), 0

    def reserve(self, entries: int) -> None:
        if self.used + entries > self.values.size:
            raise MemoryError("the Jacobian's factorization fills in too much")

    def append(self, place: int, value: float) -> None:
        self.places[self.used], self.values[self.used] = place, value
        self.used += 1

    def dot(self, i: int, z: Vector) -> float:
        """In two sums, since each addition waits for the one before. Unsigned indices need no wrapping."""
        places, values, even, odd = self.places, self.values, 0.0, 0.0
        p, end, one = np.uint64(self.starts[i]), np.uint64(self.ends[i]), np.uint64(1)
        while p + one < end:
            even += values[p] * z[np.uint64(places[p])]
            odd += values[p + one] * z[np.uint64(places[p + one])]
            p += one + one
        return even + odd + (values[p] * z[np.uint64(places[p])] if p < end else 0.0)

    def add_to(self, i: int, factor: float, z: Vector) -> None:
        places, values = self.places, self.values
        for p in range(np.uint64(self.starts[i]), np.uint64(self.ends[i])):
            z[np.uint64(places[p])] += factor * values[p]


class Householder(Record):
    """Reflects each of `vectors` in turn onto one coordinate, its largest, unless the earlier ones span it.

    Reflection k is I - w w' with w from `reflectors`, and takes vector `sources[k]` to `diagonal[k]` at coordinate
    `pivots[k]`. `lower` has each vector's parts at the other pivots, by k. `parents` is the elimination tree: a
    reflector covers all coordinates of its children but their pivots. So the reflectors that change a vector lie on
    the paths to the roots from the `first` one of each of its entries.
    """

    def __init__(self, count: int, size: int, entries: int, capacity: int) -> None:
        steps = min(count, size)
        self.vectors, self.reflectors, self.lower = (
            Vectors(count, entries),
            Vectors(steps, capacity),
            Vectors(count, capacity),
        )
        self.sources, self.pivots, self.parents, self.visits, self.path = np.empty((5, steps), np.int64)
        self.first, self.free = np.empty((2, size), np.int64)
        self.waiting, self.left = np.empty(count, np.int64), np.empty(count)
        self.diagonal, self.z, self.work = np.empty(steps), np.zeros(size), np.zeros(size)
        self.rank, self.visit, self.free_count = 0, 0, 0

    @compiled_once
    def factorize(self, order: Indices, count: int, tolerance: float, share: float) -> None:
        """The first `count` vectors of this order. With `share` above 0 they must have length at most 1."""
        waiting, left = self.waiting, self.left
        self.rank, self.visit, self.reflectors.used, self.lower.used = 0, 0, 0, 0
        for j in range(self.first.size):
            self.first[j] = -1
        for p in range(count):
            waiting[p], left[order[p]] = order[p], np.inf
        least = share
        while count:
            remaining, most = 0, 0.0
            for p in range(count):
                i = waiting[p]
                if left[i] >= least:
                    left[i] = self.take(i, tolerance, least)
                if tolerance < left[i] < least:
                    waiting[remaining], remaining, most = i, remaining + 1, max(most, left[i])
            count, least = remaining, share * most

    def reach(self, i: int) -> int:
        """Put vector i into `work`, and the reflections that it meets at the end of `path`, children first."""
        vectors, path, top = self.vectors, self.path, self.path.size
        self.visit, self.free_count = self.visit + 1, 0
        for p in range(vectors.starts[i], vectors.ends[i]):
            j, length = vectors.places[p], 0
            self.work[j], k = vectors.values[p], self.first[j]
            if k < 0:
                self.free[self.free_count], self.free_count = j, self.free_count + 1
            while k >= 0 and self.visits[k] != self.visit:
                path[length], self.visits[k], length = k, self.visit, length + 1
                k = self.parents[k]
            while length:
                top, length = top - 1, length - 1
                path[top] = path[length]
        return top

    def take(self, i: int, tolerance: float, least: float) -> float:
        """Returns the residual norm of vector i after the reflections so far, and adds one if that is large enough."""
        reflectors, lower, work, top = self.reflectors, self.lower, self.work, self.reach(i)
        lower.reserve(self.path.size - top)
        lower.starts[i] = lower.used
        for k in self.path[top:]:
            reflectors.add_to(k, -reflectors.dot(k, work), work)
            lower.append(k, work[self.pivots[k]])
            work[self.pivots[k]] = 0.0
            if self.parents[k] < 0:
                for j in reflectors.places[reflectors.starts[k] : reflectors.ends[k]]:
                    if j != self.pivots[k]:
                        self.free[self.free_count], self.free_count = j, self.free_count + 1
        lower.ends[i] = lower.used
        square, pivot, largest = 0.0, 0, 0.0
        for j in self.free[: self.free_count]:
            square += work[j] * work[j]
            if abs(work[j]) > largest:
                pivot, largest = j, abs(work[j])
        length = float(np.sqrt(square))
        if length > tolerance and length >= least:
            self.add_reflection(i, top, pivot, length)
        elif length > tolerance:
            lower.used = lower.starts[i]
        for j in self.free[: self.free_count]:
            work[j] = 0.0
        return length

    def add_reflection(self, i: int, top: int, pivot: int, length: float) -> None:
        reflectors, work, new = self.reflectors, self.work, self.rank
        self.sources[new], self.pivots[new], self.parents[new], self.visits[new] = i, pivot, -1, 0
        self.diagonal[new] = -np.copysign(length, work[pivot])
        work[pivot] -= self.diagonal[new]
        factor = 1.0 / np.sqrt(length * abs(work[pivot]))
        reflectors.reserve(self.free_count)
        reflectors.starts[new] = reflectors.used
        for j in self.free[: self.free_count]:
            reflectors.append(j, factor * work[j])
            if self.first[j] < 0:
                self.first[j] = new
        reflectors.ends[new], self.rank = reflectors.used, new + 1
        for k in self.path[top:]:
            if self.parents[k] < 0:
                self.parents[k] = new

    @compiled_once
    def rotate(self) -> None:
        """z = Q z."""
        for k in range(self.rank):
            self.reflectors.add_to(k, -self.reflectors.dot(k, self.z), self.z)

    @compiled_once
    def rotate_back(self) -> None:
        """z = Q' z."""
        for k in range(self.rank - 1, -1, -1):
            self.reflectors.add_to(k, -self.reflectors.dot(k, self.z), self.z)

    @compiled_once
    def combine(self, g: Vector, parts: Vector, out: Vector) -> None:
        """The weights with which the vectors come nearest to g; zero for a dependent one. `parts` is overwritten."""
        copy(g, self.z)
        self.rotate()
        for k in range(self.rank):
            parts[k] = self.z[self.pivots[k]]
        self.weigh(parts, out)

    @compiled_once
    def weigh(self, parts: Vector, out: Vector) -> None:
        """The weights with which the independent vectors have these parts at the pivots. `parts` is overwritten."""
        fill(0.0, out)
        for k in range(self.rank - 1, -1, -1):
            if parts[k] != 0.0:
                i = self.sources[k]
                out[i] = parts[k] / self.diagonal[k]
                self.lower.add_to(i, -out[i], parts)

    def expand(self, parts: Vector) -> Vector:
        """The vector in their span that has these parts at the pivots, in `z`."""
        fill(0.0, self.z)
        for k in range(self.rank):
            self.z[self.pivots[k]] = parts[k]
        self.rotate_back()
        return self.z
