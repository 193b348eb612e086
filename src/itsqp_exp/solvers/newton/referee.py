"""Judges a step by the gradients at its two ends; `auto` never sees a value of f."""

import numpy as np

from itsqp_exp.linalg.vectors import dot
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.newton.face import Face
from itsqp_exp.solvers.newton.knobs import Knobs
from itsqp_exp.solvers.newton.noise import Noise


class Referee(Record):
    """Gradients are those of the Lagrangian."""

    def __init__(self) -> None:
        self.k = Knobs()
        self.surprise, self.ratio = 0.0, 0.0
        self.is_consistent, self.is_accurate, self.is_worse, self.is_stiffer = False, False, False, False

    @compiled_once
    def compare(
        self, face: Face, noise: Noise, spread: float, d: Vector, before: Vector, expected: Vector, hidden: Vector, after: Vector
    ) -> None:
        error = after - expected
        chance = self.k.lenient * spread * face.chance_score(noise, self.k.dev)
        slope, miss, along = face.score(before), face.score(error), dot(d, error)
        doubt = (self.k.dev + np.sqrt(face.freedom)) * np.sqrt(spread) * noise.along(d) + abs(dot(d, hidden))
        self.surprise = max(miss / (chance + self.k.allow * face.score(hidden) + 1e-300), (along / (doubt + 1e-150)) ** 2)
        self.is_consistent = self.surprise <= 1.0
        self.is_accurate = miss <= self.k.accurate**2 * slope
        self.is_worse, self.is_stiffer = face.score(after) > slope + chance, along > 0.0
