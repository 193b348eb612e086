"""Stochastic gradients: the problem's own sampling, if it has any, plus artificial noise."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, draw_normal, fill, multiply, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.problems.models import Model


class Oracle(Record):
    """`draw` picks a sample and `gradient` evaluates it, at as many points as wanted.

    With e the noise, of variance `noise` in each entry:
    gaussian, N(0, noise I); correlated, N(0, noise (I + 11')); relative, each entry of the
    gradient times 1 + e; heavy_tailed, Student's t with three degrees of freedom.
    """

    def __init__(self, model: Model, n: int, noise: float, kind: str) -> None:
        self.model, self.kind = model, kind
        self.deviation = float(np.sqrt(noise))
        self.factor = 1.0  # Multiplies the objective, noise included.
        self.e, self.work = np.zeros(n), np.zeros(n)
        self.true_gradient = np.zeros(n)
        self.has_true_gradient = False  # At the current iterate, where the monitor needs it too.

    @compiled_once
    def draw(self, rng: np.random.Generator) -> None:
        if self.model.is_random:
            self.model.draw(rng)
        if self.deviation == 0.0:
            return
        draw_normal(rng, self.e)
        if self.kind == "correlated":
            add_scaled(self.e, 1.0, fill(rng.standard_normal(), self.work), self.e)
        elif self.kind == "heavy_tailed":
            for i in range(self.e.size):  # z / sqrt(chi^2_3) is t_3 / sqrt(3), which has variance 1.
                self.e[i] /= np.sqrt(rng.standard_normal() ** 2 + 2.0 * rng.standard_exponential())

    def exact(self, x: Vector) -> Vector:
        """The true gradient at the current iterate x."""
        if not self.has_true_gradient:
            self.model.gradient(x, self.true_gradient)
            self.has_true_gradient = True
        return self.true_gradient

    def gradient(self, x: Vector, is_current: bool, out: Vector) -> Vector:
        if self.model.is_random:
            clean = self.model.sample(x, out)
        else:
            clean = self.exact(x) if is_current else self.model.gradient(x, out)
        e = multiply(self.e, clean, self.work) if self.kind == "relative" else self.e
        add_scaled(clean, self.deviation, e, out)
        if self.model.has_x_factors:
            multiply(out, self.model.inverse_x_factors, out)
        return out if self.factor == 1.0 else scaled(self.factor, out, out)

    @compiled_once
    def mean_gradient(self, x: Vector, batch: int, rng: np.random.Generator, work: Vector, out: Vector) -> Vector:
        """The mean of `batch` fresh samples. A Gaussian batch is one draw with a smaller variance."""
        if not self.model.is_random and self.kind != "heavy_tailed":
            self.draw(rng)
            scaled(1.0 / np.sqrt(batch), self.e, self.e)
            return self.gradient(x, False, out)
        fill(0.0, out)
        for _ in range(batch):
            self.draw(rng)
            add_scaled(out, 1.0 / batch, self.gradient(x, False, work), out)
        return out

    def mean_value(self, x: Vector, batch: int, rng: np.random.Generator) -> float:
        """The objective plus N(0, noise / batch)."""
        return self.factor * (self.model.objective(x) + self.deviation * rng.standard_normal() / float(np.sqrt(batch)))

    @compiled_once
    def mean_hessian(
        self, x: Vector, lower: Vector, upper: Vector, batch: int, rng: np.random.Generator, work: Vector, out: Matrix
    ) -> None:
        """Central differences of one sample's gradient, plus (E + E')/2 with N(0, noise / batch) entries.

        The bounds cut each side of a difference short.
        """
        self.draw(rng)
        fill(0.0, self.e)
        for j in range(x.size):
            centre = x[j]
            h = 1e-5 * max(1.0, abs(centre))
            span = min(h, upper[j] - centre) + min(h, centre - lower[j])
            x[j] = min(centre + h, upper[j])
            copy(self.gradient(x, False, work), out[j])
            x[j] = max(centre - h, lower[j])
            add_scaled(out[j], -1.0, self.gradient(x, False, work), out[j])
            scaled(1.0 / span if span > 0.0 else 0.0, out[j], out[j])
            x[j] = centre
            add_scaled(out[j], self.factor * self.deviation / np.sqrt(batch), draw_normal(rng, work), out[j])
        for j in range(x.size):
            for i in range(j):
                out[i, j] = out[j, i] = 0.5 * (out[i, j] + out[j, i])
