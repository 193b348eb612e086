import csv
import json
import logging

import casadi
import numpy as np
import pytest
from scipy import sparse

from itsqp_exp import InputError, Settings, from_casadi, load_problem, make_method, solve
from itsqp_exp.native.kernel import call
from itsqp_exp.native.lowering import lower
from itsqp_exp.problems import catalogue, fortran, s2mpj, tracing
from itsqp_exp.problems.name_lists import read_names
from itsqp_exp.problems.sets import select


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def values(problem, x):
    return [problem.objective(x), problem.gradient(x), problem.constraints(x), dense(problem.jacobian(x))]


def kernel_values(problem, x):
    kernels = problem.kernels
    f, g, c, c_alone, entries = (np.zeros(size) for size in (1, problem.n, problem.m, problem.m, kernels.pattern.nnz))
    for code, outputs in zip(
        (kernels.objective, kernels.gradient, kernels.constraints, kernels.linearization),
        ((f, f), (g, g), (c_alone, c_alone), (c, entries)),
        strict=True,
    ):
        call(code.load(), x, x, *outputs)
    np.testing.assert_array_equal(c, c_alone)
    J = sparse.csr_array((entries, kernels.pattern.indices, kernels.pattern.indptr), kernels.pattern.shape)
    return [f[0], g, c, J.toarray()]


def assert_close(found, expected, name, tolerance=1e-9):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance * np.abs(np.nan_to_num(b)).max(initial=1), err_msg=name)


@pytest.mark.parametrize("part", range(4))
@pytest.mark.slow
def test_traced_values_match_s2mpj_on_all_215(part):
    names = select("cutest") + select("equations")
    assert (len(select("cutest")), len(names)) == (94, 215)
    for name in names[part::4]:
        problem, parsed = load_problem(name), catalogue.parse_name(name)
        original = s2mpj.uncompiled(parsed, s2mpj.instantiate(parsed))
        x = problem.x0 * (1 + 0.01 * np.random.default_rng(0).standard_normal(problem.n)) + 1e-3
        expected = values(original, x)
        assert_close(values(problem, x), expected, name)
        assert_close(kernel_values(problem, x), expected, name)


def test_cutest_set_is_the_reference_list(reference_data):
    with (reference_data / "cutest_set.csv").open() as file:
        expected = {
            r["problem"]: (int(r["variables"]) - int(r["fixed_variables"]), int(r["constraints"]))
            for r in csv.DictReader(file)
        }
    assert {p.name: (p.n, p.m) for p in map(load_problem, select("cutest"))} == expected


def test_sets_with_limits_are_the_reference_lists(reference_data):
    with (reference_data / "inequality_sets.csv").open() as file:
        rows = list(csv.DictReader(file))
    for rule in ("inequalities", "bounds"):
        assert list(select(rule)) == sorted(row["problem"] for row in rows if row["set"] == f"cutest_{rule}")


def test_values_match_fortran_cutest(reference_data):
    for name, entry in json.loads((reference_data / "cutest_values.json").read_text()).items():
        original = s2mpj.instantiate(catalogue.parse_name(name))
        free = (original.xlower != original.xupper).ravel()
        for point in entry["points"]:
            x, triplets = np.array(point["x"]), point["jac"]
            problem = load_problem(name)
            if (x[~free] != original.xlower.ravel()[~free]).any():  # Fixed variables were moved too.
                symbols = casadi.SX.sym("x", int(free.sum()))
                supply = iter(casadi.vertsplit(symbols))
                f, c = tracing.trace(
                    original, [next(supply) if keep else float(v) for keep, v in zip(free, x, strict=True)]
                )
                problem = from_casadi(name, symbols, f, c, x[free])
            J = sparse.coo_array((triplets["values"], (triplets["rows"], triplets["cols"])), (entry["m"], entry["n"]))
            expected = [point["f"], np.array(point["grad"])[free], point["c"], J.toarray()[:, free]]
            assert_close(kernel_values(problem, x[free]), expected, name)


def test_names_sizes_and_redundancy():
    assert load_problem("hs46.sif").name == "HS46"
    assert load_problem("s316-322").name == "S316m322"
    assert load_problem("DTOC5:10").name == "DTOC5"
    for problem in (load_problem("dtoc5:50"), load_problem("DTOC5:n=50"), load_problem("DTOC5", N=50)):
        assert (problem.name, problem.n, problem.m) == ("DTOC5:N=50", 98, 49)
    plain, repeated = load_problem("BT11"), load_problem("BT11", redundant=True)
    np.testing.assert_array_equal(repeated.jacobian(plain.x0), plain.jacobian(plain.x0)[[0, 1, 2, 2]])


@pytest.mark.parametrize(
    ("name", "words"),
    [("HS4G6", "HS46"), ("HS46:3", "takes none"),
     ("DTOC5:Q=3", "takes N"), ("DTOC5:x", "must be a number"), ("DTOC5:500000", "20,000"), ("DTOC5:-4", "DTOC5")],
)  # fmt: skip
def test_bad_problems_are_refused(name, words):
    with pytest.raises(InputError, match=words):
        load_problem(name)


def test_both_sides_of_a_branch_are_traced():
    def element(x):
        if x > 1:
            return x * x if x < 3 else 9.0
        return max(-x, 0.5)

    x = casadi.SX.sym("x")
    traced = casadi.Function("f", [x], [tracing._all_branches(element, (tracing.Symbol(x),), [])])
    assert [float(traced(value)) for value in (-2, 0, 2, 4)] == [2, 0.5, 4, 9]


def test_each_operation_compiles_to_casadis_value():
    x = casadi.SX.sym("x", 2)
    a, b = x[0], x[1]
    unary = (
        "sqrt sin cos tan exp log fabs floor ceil asin acos atan sinh cosh tanh asinh acosh atanh erf log1p expm1 sign"
    )
    binary = "atan2 fmod hypot remainder power copysign fmin fmax logic_and logic_or lt le eq ne"
    outputs = [getattr(casadi, name)(a) for name in unary.split()] + [
        getattr(casadi, name)(a, b) for name in binary.split()
    ]
    function = casadi.Function("f", [x], [casadi.vertcat(*outputs, a**2.5, 1 / a, casadi.if_else(a < b, a, -b))])
    for point in np.array([[0.3, 0.7], [-0.4, 0.2], [0.0, 2.0], [1.5, 1.5]]):
        out = np.zeros(function.numel_out(0))
        call(lower(function).load(), point, point, out, out)
        np.testing.assert_allclose(out, function(point).full().ravel(), rtol=1e-14)


def test_definition_follows_the_function_and_not_how_casadi_writes_it():
    def definition(kind, objective, level=1.0):
        x = kind.sym("x", 2)
        return from_casadi("p", x, objective(x), x[0] - level, [1.0, 2.0]).definition

    same = definition(casadi.SX, lambda x: 2 * x[0] * x[1])
    assert definition(casadi.MX, lambda x: x[1] * (x[0] + x[0])) == same
    others = [definition(casadi.SX, lambda x: 2 * x[0] * x[1], 1.0001)]
    others += [definition(casadi.SX, lambda x: 2 * x[0] * casadi.fmin(x[1], 30))]
    assert same not in others


def test_problem_that_cannot_be_traced_runs_uncompiled_with_a_notice(monkeypatch, tmp_path, caplog):
    expected = solve(load_problem("HAGER1"), make_method("itsqp"), Settings(iterations=5), compiled=False)
    monkeypatch.setenv("ITSQP_CACHE", str(tmp_path))
    monkeypatch.setattr(tracing, "_on_symbols", lambda function: function.missing)
    with caplog.at_level(logging.WARNING):
        outcome = solve(load_problem("HAGER1"), make_method("itsqp"), Settings(iterations=5))
    assert "HAGER1 runs uncompiled" in caplog.text
    assert not outcome.compiled
    np.testing.assert_allclose(outcome.x, expected.x, atol=1e-12)


def test_damaged_cache_entry_is_named_and_rebuilt(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("ITSQP_CACHE", str(tmp_path))
    load_problem("HS6")
    entries = [path for path in tmp_path.rglob("*") if path.is_file() and not path.suffix]
    for path in entries:
        path.write_bytes(path.read_bytes()[:-9] + b"overwrite")
    assert load_problem("HS6").objective([3.0, 0.0]) == 4
    assert entries
    assert all(str(path) in caplog.text for path in entries)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    ["HS46\r\nBT11\r\n", "HS46, BT11,", "# café\n\n HS46 # first\n\"BT11\"", "Problem name\rHS46\rBT11",
     "sep=;\nMy list\nn;problem\n5;HS46\n;\n5;BT11\n", "name\tn\nHS46\t5\nBT11\t5",
     'problem,note\nHS46,"two\nlines"\nBT11,', "```\nHS46 BT11\n```"],
)  # fmt: skip
def test_name_lists_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert read_names(tmp_path / "list") == ["HS46", "BT11"]


@pytest.fixture
def cutest():
    try:
        fortran._pycutest()
    except InputError:
        pytest.skip("Fortran CUTEst is not installed")


@pytest.mark.usefixtures("cutest")
@pytest.mark.parametrize("name", ["hs46", "DTOC5:50", "DTOC5", "S316m322", "CATENARY"])
@pytest.mark.slow
def test_pycutest_gives_the_same_values_and_iterates(name):
    ours, theirs = load_problem(name), load_problem(name, backend="pycutest")
    strided = np.repeat(ours.x0 + 0.1, 2)[::2]
    assert_close(values(theirs, strided), values(ours, strided), name)
    a, b = (solve(problem, make_method("itsqp"), Settings(iterations=20), compiled=False) for problem in (ours, theirs))
    np.testing.assert_allclose(a.x, b.x, atol=1e-8)


@pytest.mark.usefixtures("cutest")
@pytest.mark.parametrize(("name", "words"), [("HS4G6", "HS46"), ("DTOC5:7", "parameters")])
@pytest.mark.slow
def test_pycutest_refuses_bad_problems(name, words):
    with pytest.raises(InputError, match=words):
        load_problem(name, backend="pycutest")
