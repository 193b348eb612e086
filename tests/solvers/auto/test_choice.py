"""Which algorithm `auto` runs, and that it says so."""

import numpy as np
import pytest

from itsqp_exp import InputError, Problem, solve


def bowl(n, **more):
    return Problem("bowl", np.ones(n), lambda x: x[:1], lambda x: np.eye(1, n), gradient=lambda x: x, **more)


@pytest.mark.parametrize(
    ("problem", "keys", "algorithm", "cause"),
    [
        (bowl(300), {}, "newton", None),
        (bowl(301), {}, "scaled_gradient", None),
        (bowl(3), {"constraint_noise": 0.1}, "sampled_newton", None),
        (bowl(301), {"constraint_noise": 0.1}, "sampled_gradient", None),
        (bowl(3), {"metric": "none", "beta": 2.0}, "projected_gradient", None),
        (bowl(301), {"beta": 2.0}, "scaled_gradient", None),
        (bowl(3), {"beta": 1.0001}, "projected_gradient", "beta=1.0001"),
        (bowl(3, x_lower=0.0), {"momentum": False, "beta": 2.0}, "scaled_gradient", "beta=2.0 and momentum=False"),
        (bowl(3), {"averaging": "half", "constraint_noise": 0.1}, "sampled_gradient", "averaging=half"),
        (bowl(301), {"iterations": 199}, "projected_gradient", "a budget below 200"),
    ],
)
def test_the_algorithm_is_named_with_a_notice_where_an_option_changed_it(problem, keys, algorithm, cause):
    outcome = solve(problem, "auto", **{"iterations": 200, "noise": 0.0} | keys)
    assert outcome.algorithm == algorithm
    assert outcome.message.partition(" in unscaled")[0] == (
        f"Because of {cause}, auto runs {algorithm}" if cause else ""
    )


@pytest.mark.parametrize(
    ("keys", "algorithm", "ignored"),
    [
        ({"metric": "learned"}, "newton", {"beta": 50.0, "momentum": False}),
        ({"metric": "none"}, "projected_gradient", {"tol": 0.5, "without": "bfgs_updates"}),
        ({"metric": "diagonal"}, "scaled_gradient", {"dogleg": False, "confirmations": 9}),
        ({"constraint_noise": 0.1}, "sampled_newton", {"tol": 0.5, "without": "homotopy"}),
        ({"metric": "none", "constraint_noise": 0.1}, "sampled_gradient", {"dogleg": False, "averaging": "half"}),
    ],
)
def test_options_that_the_algorithm_does_not_read_are_named(keys, algorithm, ignored):
    plain, given = (solve(bowl(3), "auto", iterations=200, early_stop=False, **keys, **more) for more in ({}, ignored))
    names = " and ".join(f"{key}={value}" for key, value in ignored.items())
    assert (plain.message, given.message) == ("", f"{names} cannot change the steps of auto's algorithm {algorithm}.")
    np.testing.assert_array_equal(given.x, plain.x)


def test_an_algorithm_given_as_the_metric_is_answered_with_its_metric():
    with pytest.raises(InputError, match=r"^newton is an algorithm; ask for it by metric=learned\.$"):
        solve(bowl(3), "auto", metric="newton")


def test_another_method_gives_its_own_name():
    assert solve(bowl(3), "itsqp_inexact", iterations=2).algorithm == "itsqp_inexact"
