"""Generated machine code against NumPy and CasADi."""

import casadi
import numpy as np
import pytest

from itsqp_exp import from_casadi, solve
from itsqp_exp.linalg.compiled import pivoted
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, draw_normal, multiply, norm_inf, scaled
from itsqp_exp.native import lowering
from itsqp_exp.native.kernel import call
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import link
from itsqp_exp.native.record import Record


class Arithmetic(Record):
    def __init__(self, a, b):
        self.a, self.b, self.whole = a, b, np.arange(a.size)
        self.vectors, self.numbers, self.strided = np.zeros((5, a.size)), np.zeros(3), np.zeros(2 * a.size)

    def advance(self, stop):
        a, b, out = self.a, self.b, self.vectors
        add_scaled(a, 0.3, b, out[0])
        scaled(-2, a, out[1])
        multiply(copy(a, out[2]), b, out[2])
        add_scaled(a, 1.0, self.whole, out[3])
        copy(multiply(a, b[::-1], self.strided[::2]), out[4])
        self.numbers[0], self.numbers[1], self.numbers[2] = dot(a, b), norm_inf(a), norm_inf(b)
        return False


class Draws(Record):
    def __init__(self, rng, size):
        self.rng, self.out = rng, np.zeros(size)

    def advance(self, stop):
        draw_normal(self.rng, self.out)
        return False


@pytest.mark.parametrize("odd", [0.0, -9.0, -np.inf, np.nan])
def test_vector_operations_at_every_length(odd):
    rng = np.random.default_rng(0)
    for size in range(42):
        a, b = rng.standard_normal((2, size))
        b[rng.integers(max(1, size)) :][:1] = odd
        record = Arithmetic(a, b)
        link(Image(record))(0)
        expected = a + 0.3 * b, -2 * a, a * b, a + np.arange(size), a * b[::-1]
        np.testing.assert_allclose(record.vectors, expected, atol=1e-14)
        np.testing.assert_allclose(record.numbers, [a @ b, *np.abs([a, b]).max(axis=1, initial=0)], atol=1e-13)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_normal_draws_are_numpys_own(bits):
    rng, reference = np.random.Generator(bits(3)), np.random.Generator(bits(3))
    for size in (0, 1, 7, 100_000):
        record = Draws(rng, size)
        link(Image(record))(0)
        np.testing.assert_allclose(record.out, reference.standard_normal(size), rtol=1e-15)
        assert rng.random() == reference.random()


@pytest.mark.parametrize("piece", [3, 50, 6_000])
def test_a_function_cut_into_pieces_gives_casadis_values(piece, monkeypatch):
    monkeypatch.setattr(lowering, "_PIECE", piece)
    rng, x = np.random.default_rng(piece), casadi.SX.sym("x", 6)
    terms = [*casadi.vertsplit(x), casadi.SX(0.5)]
    operations = (casadi.plus, casadi.fmax, casadi.atan2, lambda a, b: casadi.sin(a) * b, lambda a, b: (a < b) - a / 2)
    for _ in range(400):
        terms.append(operations[rng.integers(5)](*(terms[i] for i in rng.integers(len(terms), size=2))))
    function = casadi.Function("f", [x], [casadi.densify(casadi.vertcat(*terms[::3]))])
    point, out = rng.standard_normal(6), np.zeros(function.numel_out(0))
    call(lowering.lower(function).load(), point, point, out, out)
    np.testing.assert_allclose(out, function(point).full().ravel(), rtol=1e-12)


@pytest.mark.parametrize("method", ["itsqp", "auto"])
@pytest.mark.slow
def test_a_large_sparse_problem_runs_compiled_as_it_does_in_python(method):
    x = casadi.SX.sym("x", 3_600)
    rows = x[:-2:2] + 0.1 * x[1:-1:2] ** 2 - 0.5 * x[2::2]
    problem = from_casadi("chain", x, casadi.sumsqr(x - 1), casadi.vertcat(rows, rows[0]), np.zeros(3_600))
    fast, plain = (solve(problem, method, iterations=30, compiled=compiled) for compiled in (True, False))
    assert (fast.compiled, plain.compiled) == (True, False)
    assert np.abs(plain.x).max() > 1e-2
    np.testing.assert_allclose(fast.x, plain.x, atol=1e-8)


def test_factors_that_outgrow_their_room_end_in_python_with_the_reason(monkeypatch):
    x = casadi.SX.sym("x", 3)
    rows = casadi.vertcat(x[0] + x[1] - 1, x[0] + x[1] + 1e-9 * x[2] - 1)
    problem = from_casadi("nearly dependent", x, casadi.sumsqr(x - 1), rows, np.zeros(3))
    roomy = solve(problem, "itsqp", iterations=30)
    monkeypatch.setattr(pivoted, "FILL", 0)
    cramped = solve(problem, "itsqp", iterations=30)
    assert (roomy.compiled, cramped.compiled) == (True, False)
    assert "QR factors" in cramped.message
    np.testing.assert_allclose(cramped.x, roomy.x, atol=1e-6)
