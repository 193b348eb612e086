"""The heuristics of `auto`, each with a switch, so that an ablation can show its effect; see docs/auto.md."""

from dataclasses import dataclass, fields

from itsqp_exp.compatibility import HEURISTICS
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.native.record import Record


@dataclass
class OfStart:
    """The Newton algorithms and the scaled gradient algorithm."""

    bound_push: bool = True  # A start on a bound moves off it.


@dataclass
class OfQuadraticModel:
    """Both Newton algorithms."""

    # Scaling and the start.
    variable_scaling: bool = True  # Lengths are in scaled variables.
    scale_growth: bool = True  # Scales that x0 = 0 left arbitrary grow with x.
    scaling_near_zero: bool = True  # A variable that may not cross zero is scaled by its own magnitude.
    noise_weighted_tests: bool = True  # Tests weigh each entry of the gradient by its noise.
    random_restarts: bool = True  # Other starts are tried where x0 leads to no feasible point.
    # The noise and the sample size.
    noise_reset: bool = True  # The estimate of the noise starts again when that has fallen.
    reset_at_first_noise: bool = True  # The model is discarded when a problem proves to be noisy after all.
    min_batch_for_rare_noise: bool = True  # The least batch grows until it shows the noise.
    # The gradient.
    gradient_averaging: bool = True  # Batches from earlier iterates are averaged.
    recency_weights: bool = True  # Later ones count a little more.
    forgetting: bool = True  # The average is discounted when it predicts badly.
    # The Hessian.
    finite_differences: bool = True  # B is measured.
    remeasurement: bool = True  # It is measured again as samples accumulate.
    interval_shortening: bool = True  # A difference is repeated if the gradient is nonlinear along it,
    interval_lengthening: bool = True  # or has hardly changed.
    weighted_symmetrization: bool = True  # The two measurements of an entry are weighted by their precisions.
    negative_curvature: bool = True  # Steps leave a maximum or a saddle.
    bfgs_updates: bool = True  # Steps update B between differences,
    consistent_secants: bool = True  # also those that the Hessian's uncertainty explains,
    secant_skipping: bool = True  # but not those along which f is far from quadratic.
    hessian_reset: bool = True  # B is discarded when it has blown up.
    eigenvalue_uncertainty: bool = True  # Curvature that noise may explain is kept apart, in U.
    fading_uncertainty: bool = True  # Steps count less of U as samples accumulate.
    uncertainty_updates: bool = True  # Steps lower U along themselves.
    proximal_regularization: bool = True  # R keeps noise from moving x far along flat directions.
    proximal_adaptation: bool = True  # R grows where the gradient proves nonlinear.
    low_noise_directions: bool = True  # R is weaker along directions of low noise,
    low_noise_remeasurement: bool = True  # whose curvature is measured more often.
    # The step and its acceptance.
    multiplier_removal: bool = True  # The subproblem gets the reduced gradient, for precision.
    directional_test: bool = True  # The prediction is tested along the step too.
    noisy_acceptance: bool = True  # Within the noise, a step fails only if the gradient grows.
    gradual_shrinking: bool = True  # One noisy test shrinks the radius only so far.
    idle_stop: bool = True  # Many steps that promise nothing count as no progress.


@dataclass
class OfNewton:
    """The Newton algorithm for exact constraints."""

    jacobian_scaling: bool = True  # If restoration fails, it is tried in scales from J.
    homotopy: bool = True  # The constraints are approached gradually if f is undefined at the nearest feasible point.
    constraint_relaxation: bool = True  # Degenerate constraints get a margin.
    repeated_corrections: bool = True  # A second-order correction goes on while it converges.
    feasibility_steps: bool = True  # From an infeasible point, a step that lowers the violation is accepted.
    stall_confirmation: bool = True  # A run that stalls draws more samples before it ends as one without noise.
    final_step: bool = True  # The run ends with a step from the whole average.


@dataclass
class OfSampledNewton:
    """The Newton algorithm for sampled constraints."""

    rank_truncation: bool = True  # Singular values of J that noise explains are removed.
    least_noisy_multipliers: bool = True  # Multipliers are chosen to add the least noise to g + J'y.
    hessian_coupling: bool = True  # Normal steps change the predicted gradient.
    noise_damping: bool = True  # Normal steps are damped by the noise of c.
    screening: bool = True  # A trial point's first samples correct or reject it.
    rejected_samples: bool = True  # Samples at a rejected point update the estimates.
    innovation_test: bool = True  # The estimate of c starts again when a batch contradicts it,
    jacobian_change_test: bool = True  # and so does that of J.
    scale_growth_at_restart: bool = True  # A restart of the feasibility phase raises the scales.
    repeated_restoration: bool = True  # The feasibility phase resumes when the iterates have left the constraints.
    min_batch_for_constraints: bool = True  # Batches grow with the run even if the gradient has no noise.
    longer_final_phase: bool = True  # The final phase is longer where c is poorly known.


@dataclass
class OfScaledGradient:
    """The scaled gradient algorithm."""

    repeated_equilibration: bool = True  # The scales are learned again as x moves.
    column_scaling: bool = True  # A variable in which f is linear is scaled by its column of J.
    first_step_from_curvature: bool = True  # The step size starts from the measured curvature.
    perturbed_start: bool = True  # x0 is perturbed, to leave a maximum or a saddle.
    momentum_restarts: bool = True  # Momentum that points uphill is dropped.
    carried_multipliers: bool = True  # The blocked part of a step is added to the next.
    zigzag_detection: bool = True  # Jumping between working sets cuts the step size.
    gradient_jump_test: bool = True  # A step backtracks from a sudden large gradient.


@dataclass
class OfSampledGradient:
    """The sampled gradient algorithm."""

    control_variate: bool = True  # The error of the mean J is cancelled in the gradient.
    mean_jacobian_reset: bool = True  # That mean starts again when a batch contradicts it.
    final_newton_steps: bool = True  # Exact rows are met exactly at the end.


@dataclass
class Heuristics(OfStart, OfQuadraticModel, OfNewton, OfSampledNewton, OfScaledGradient, OfSampledGradient, Record):
    """Which are in use. `Auto(without=...)` switches some off."""


def _names(*groups: type) -> tuple[str, ...]:
    return tuple(field.name for group in groups for field in fields(group))


NAMES = _names(Heuristics)
BY_ALGORITHM = {
    "newton": _names(OfStart, OfQuadraticModel, OfNewton),
    "sampled_newton": _names(OfStart, OfQuadraticModel, OfSampledNewton),
    "scaled_gradient": _names(OfStart, OfScaledGradient),
    "projected_gradient": (),
    "sampled_gradient": _names(OfSampledGradient),
}


def switched_off(without: str) -> list[str]:
    """The names in "nothing", in one name, or in several joined by "+". Raises InputError for an unknown one."""
    names = [HEURISTICS.get(name.strip(), name.strip()) for name in str(without).split("+")]
    for name in names:
        if name not in (*NAMES, "nothing"):
            raise InputError(
                f"without={name} is unknown. {suggest(name, NAMES)} It takes `nothing`, or names from docs/auto.md "
                "joined by +, as in bfgs_updates+forgetting."
            )
    return [name for name in names if name != "nothing"]


def heuristics_without(without: str) -> Heuristics:
    return Heuristics(**dict.fromkeys(switched_off(without), False))
