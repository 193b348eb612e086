"""The tangential step: Nesterov's momentum on a face of the feasible set."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, dot, multiply, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.scaled_gradient.tangents import Tangents
from itsqp_exp.solvers.auto.scaled_gradient.user_metric import NoUserMetric, UserMetric
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import NoiseMeter
from itsqp_exp.solvers.shared.step_sizes import StepSizes

# A limit keeps a pressure of at most this share of what noise alone would have built up over the run.
PRESSURE = 0.5
# Momentum that points uphill starts again, if successive gradients agree this well, so that noise is not the cause.
CLEAR = 0.8
TRIAL_REACH = 1e-3  # Of the step that finds the face and the multipliers.
FIRST_STEP = 0.5  # In new units, the step size starts at this over the typical curvature at most.
LEAST_SLOPE, SMALL = 1e-8, 1e-100  # A projected gradient counts as at least this share of the whole, and this long.


class Momentum(Record):
    """Vectors are in the units. `u` is the projected direction, and `coast` what carries on of the last step."""

    def __init__(self, it: Iterate, sizes: StepSizes, u: Vector) -> None:
        self.sizes, self.u, self.tangents, self.noise = sizes, u, Tangents(it), NoiseMeter(it.n)
        self.user_metric = (NoUserMetric if it.H.is_identity else UserMetric)(it, self.tangents)
        self.units = self.tangents.units
        self.descent, self.coast, self.d, self.work = np.zeros((4, it.n))
        self.count, self.age = 0, 0  # The steps in these units, and those since the momentum began.
        self.beta, self.size, self.length, self.has_arrived = np.nan, 1.0, 0.0, False

    def rescale(self, units: Vector) -> None:
        divide(multiply(self.coast, self.units, self.coast), units, self.coast)
        self.tangents.rescale(units)
        self.count = 0

    def look(self, it: Iterate, g: Vector) -> Vector:
        self.size = max(1.0, norm(divide(it.x, self.units, self.work)))
        self.tangents.centre(it)
        return scaled(-1.0, multiply(g, self.units, self.descent), self.descent)

    @compiled_once
    def find_face(self, it: Iterate, g: Vector) -> float:
        """Project a short gradient step, of the size that is returned."""
        descent = self.look(it, g)
        time = TRIAL_REACH * self.size / (norm(descent) + SMALL)
        self.tangents.nearest(scaled(time, descent, self.work), self.work)
        return time

    @compiled_once
    def begin(self, it: Iterate, g: Vector, curvature: float) -> None:
        time = self.find_face(it, g)
        self.noise.observe(self.tangents.project_null_space(self.user_metric.turn(it, self.descent, time), self.u), 0)
        self.sizes.forget(FIRST_STEP / curvature if curvature > 0.0 and not self.user_metric.is_given else np.inf)

    @compiled_once
    def propose(self, it: Iterate, g: Vector, variance: float) -> Vector:
        """The step from x, where the gradient is g, with this variance in each entry."""
        sizes, descent = self.sizes, self.look(it, g)
        slope = norm(self.u) + LEAST_SLOPE * norm(descent) + SMALL
        beta = self.beta = sizes.choose(it, self.noise, slope * slope, self.size)
        mu = max(0.0, min(sizes.momentum(it, beta), self.age / (self.age + 3.0)))
        self.user_metric.turn(it, descent, (1.0 + mu) * beta + SMALL)
        d = add_scaled(scaled(mu, self.coast, self.d), (1.0 + mu) * beta, descent, self.d)
        self.tangents.press(it, d, PRESSURE * beta * self.user_metric.gain * np.sqrt(it.k * variance))
        self.follow_face(it, beta, mu)
        share = sizes.clip(norm(d), self.size)
        if share < 1.0:
            self.shorten(share)
        self.length = share * norm(d)
        return scaled(share, d, d)

    def follow_face(self, it: Iterate, beta: float, mu: float) -> None:
        """Keep what the new face leaves of the gradient and of the step."""
        u, coast = self.tangents.project_null_space(self.descent, self.u), copy(self.d, self.coast)
        if it.has_limits:
            self.tangents.project_null_space(self.d, coast)
        arrival = add_scaled(self.d, -1.0, coast, self.work)
        self.has_arrived = norm(arrival) > LEAST_SLOPE * norm(self.d)
        add_scaled(coast, -beta, u, coast)
        # The way to the face counts as gradient, so that jumping between faces shows as instability.
        add_scaled(u, (1.0 - mu) / (beta + SMALL), arrival, u)
        self.count, self.age = self.count + 1, self.age + 1
        self.noise.observe(u, self.count)
        if dot(u, coast) < 0.0 and self.sizes.agreement > CLEAR * self.sizes.magnitude:
            self.age = 0

    def shorten(self, share: float) -> None:
        scaled(share, self.coast, self.coast)
        self.tangents.release()

    def after_step(self, taken: float) -> None:
        """`taken` is the share of the step that the constraints' curvature or a function's domain allowed."""
        self.sizes.after_step(taken, self.length, self.size)
        scaled(taken, self.coast, self.coast)
