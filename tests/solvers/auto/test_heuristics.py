"""Cases that CUTEst lacks, each of which a heuristic of `auto` is there for; and the switches themselves."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from itsqp_exp import InputError, Problem, make_method, solve
from itsqp_exp.solvers import auto
from itsqp_exp.solvers.auto.heuristics import BY_ALGORITHM, NAMES, heuristics_without

EXACT = {"noise": 0.0, "early_stop": False, "estimate_batch": 0}


def final_points(problem, seeds, **keys):
    return np.array([solve(problem, "auto", seed=seed, **EXACT, **keys).x for seed in range(seeds)])


@pytest.mark.parametrize("algorithm", BY_ALGORITHM)
def test_an_algorithm_reads_the_switches_that_are_listed_for_it(algorithm):
    folder = Path(auto.__file__).parent
    files = list((folder / algorithm).glob("*.py"))
    if algorithm == "sampled_newton":
        files += [file for file in (folder / "newton").glob("*.py") if file.stem not in ("algorithm", "restoration")]
    read = set(re.findall(r"uses\.(\w+)", "".join(file.read_text() for file in files)))
    assert read - {"stall_confirmation"} == set(BY_ALGORITHM[algorithm]) - {"stall_confirmation"}  # Of `Termination`.


def test_without_takes_several_names_and_those_of_earlier_releases():
    def off(text):
        return {name for name in NAMES if not getattr(heuristics_without(text), name)}

    assert off("nothing") == set()
    assert off("units + surveys+secants") == {"variable_scaling", "finite_differences", "bfgs_updates"}
    assert off("doubt+pool+margins") == {"eigenvalue_uncertainty", "gradient_averaging", "constraint_relaxation"}
    with pytest.raises(InputError, match=r"^without=forgeting is unknown. Did you mean forgetting\?"):
        make_method("auto", without="homotopy+forgeting")


@pytest.mark.slow
def test_without_gradient_averaging_the_error_is_that_of_one_batch():
    """The mean of K samples of variance 1 errs by 1 / sqrt(K), and a batch has at most K / 32."""
    problem = Problem("bowl", np.ones(10), sample=lambda x, rng: x + rng.standard_normal(10))
    whole, reduced = (final_points(problem, 2, iterations=2_000, without=name).std() for name in ("nothing", "pool"))
    assert whole < 2.0 / np.sqrt(2_000) < 0.7 * reduced


@pytest.mark.slow
def test_equal_samples_at_a_large_gradient_do_not_end_a_newsvendor():
    problem = Problem("paper", [100.0], sample=lambda x, rng: 1.0 - 3.0 * (rng.normal(50, 10) > x))
    np.testing.assert_allclose(final_points(problem, 10, iterations=1_000), stats.norm.ppf(2 / 3, 50, 10), atol=2.5)


@pytest.mark.slow
def test_batches_grow_until_they_show_a_rare_event():
    problem = Problem("stock", [0.0], sample=lambda x, rng: 1.0 - 20.0 * (rng.exponential(10) > x), x_lower=0.0)
    errors = final_points(problem, 12, iterations=2_000) / stats.expon.ppf(0.95, scale=10) - 1.0
    assert np.sqrt(np.mean(errors**2)) < 0.3


@pytest.mark.slow
def test_noise_that_vanishes_at_the_solution_is_followed_down():
    rng = np.random.default_rng(0)
    X, solution = rng.standard_normal((200, 5)) * np.logspace(0, 1, 5), rng.standard_normal(5)
    problem = Problem(
        "exact fit", np.full(5, 30.0), sample=lambda x, rng: (A := X[rng.integers(200, size=2)]).T @ A @ (x - solution)
    )
    assert np.median(np.abs(final_points(problem, 15, iterations=600) - solution).max(axis=1)) < 0.08


@pytest.mark.parametrize("metric", ["learned", "diagonal"])
def test_the_largest_box_is_found_from_a_start_where_all_sides_are_zero(metric):
    problem = Problem("box", np.zeros(3), gradient=lambda x: -np.roll(x, 1) * np.roll(x, 2), x_lower=0.0, x_upper=1.0)
    np.testing.assert_allclose(final_points(problem, 1, metric=metric, iterations=500), 1.0)


def test_entropy_with_tiny_probabilities_on_bounds_where_the_gradient_is_infinite():
    costs = np.linspace(0.0, 8.0, 20)
    simplex = (lambda x: [x.sum() - 1.0], lambda x: np.ones((1, 20)))
    problem = Problem("entropy", np.ones(20), *simplex, lambda x: np.log(x) + costs, x_lower=0.0)
    found = final_points(problem, 1, metric="diagonal", iterations=600)[0]
    np.testing.assert_allclose(found, np.exp(-costs) / np.exp(-costs).sum(), rtol=1e-6)
