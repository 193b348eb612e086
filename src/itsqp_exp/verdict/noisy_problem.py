"""A `Problem` as the method of a sweep saw it: with the settings' noise and units, but with samples of its own."""

from dataclasses import replace

import numpy as np

from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import VERDICT_STREAM, first_iterate, generator
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.verdict.black_box import (
    BlackBox,
    ConstraintOracle,
    ObjectiveOracle,
    interior_start,
    require_finite_start,
)
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import LinearMap, select_rows

UNUSED_DRAWS = 2  # `minimize` spends so many samples of the constraints on their shapes, and a sweep skips as many.


class NoisyObjective(ObjectiveOracle):
    def __init__(self, oracle: Oracle, rng: np.random.Generator, x0: Vector, bounds: VariableBounds) -> None:
        super().__init__(x0, bounds, has_values=oracle.model.problem.objective is not None)
        self._oracle, self._rng = oracle, rng

    def value(self, x: Vector) -> float:
        return self._oracle.factor * self._oracle.model.objective(x)

    def _sample(self, x: Vector) -> Vector:
        self._oracle.draw(self._rng)
        return self._oracle.gradient(self.bounds.clip(x), False, np.empty(x.size))


def _constraints(it: Iterate) -> ConstraintOracle:
    rows = np.flatnonzero(np.isfinite(it.c_lower) | np.isfinite(it.c_upper))

    def values(x: Vector) -> Vector:
        it.draw_constraints()
        return it.constraints_at(x, np.empty(it.m))[rows]

    def jacobian(x: Vector) -> LinearMap:
        it.draw_constraints()
        J = it.jacobian_at(x, np.empty(it.m))
        assert isinstance(J, MatrixJacobian)
        return select_rows(J.held[0], rows)

    return ConstraintOracle(
        values, jacobian, it.c_lower[rows], it.c_upper[rows], lambda row: f"constraint {rows[row]}", it.sampled
    )


def as_black_box(problem: Problem, settings: Settings) -> tuple[BlackBox, Vector]:
    """With the factors by which its variables exceed the problem's. Raises InputError if it is not finite at x0."""
    it, oracle = first_iterate(problem, replace(settings, scale=False), native=False)
    model, bounds = oracle.model, VariableBounds(it.x_lower, it.x_upper)
    rng = model.sampler.rng = generator(settings.seed, problem.name, VERDICT_STREAM)

    def starting_at(x0: Vector) -> BlackBox:
        for _ in range(UNUSED_DRAWS):
            it.draw_constraints()
        objective = NoisyObjective(oracle, rng, x0, bounds)
        return BlackBox(objective, _constraints(it), bounds, x0, objective.gradient(x0))

    black_box = starting_at(bounds.clip(it.x))
    if (inside := interior_start(black_box)) is not None:
        black_box = starting_at(inside)
    require_finite_start(black_box)
    return black_box, model.x_factors if model.has_x_factors else np.ones(it.n)
