"""A method written as people write NumPy gives the numbers of plain Python, or a message that names the line."""

import importlib.util
import os
import subprocess
import sys
import textwrap
import uuid

import numpy as np
import pytest

from itsqp_exp import InputError, Method, load_problem, minimize, solve
from itsqp_exp.sources.fingerprint import method_version
from itsqp_exp.sources.problem_code import problem_code

TEMPLATE = """\
from dataclasses import dataclass
import numpy as np
from itsqp_exp import Method, jitable
{top}

@dataclass
class Mine(Method):
    beta: float = 0.01
{fields}

    def start(self, it):
        self.g = np.zeros(it.n)
{start}

    def step(self, it):
        u = it.J.project(it.sample(self.g), self.u)
        step = it.J.least_squares(it.c, self.v) + self.beta * u
{step}
"""
MOVE = "it.x = it.x - step"


@pytest.fixture
def write(tmp_path, monkeypatch):
    def module_with(step=MOVE, start="", fields="", top="", name=None):
        path = tmp_path / f"{name or 'mine_' + uuid.uuid4().hex}.py"
        parts = {"step": (step, 8), "start": (start, 8), "fields": (fields, 4), "top": (top, 0)}
        path.write_text(TEMPLATE.format(**{key: textwrap.indent(text, " " * n) for key, (text, n) in parts.items()}))
        spec = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, path.stem, module)
        exec(compile(path.read_text(), path, "exec"), vars(module))  # With no bytecode cache, which goes by seconds.
        return module

    return module_with


def run(module, compiled=True, iterations=80):
    return solve("BT11", module.Mine, compiled=compiled, iterations=iterations, early_stop=False)


def line_of(module, text):
    with open(module.__file__) as file:
        number = next(number for number, line in enumerate(file, 1) if text in line)
    return f"{os.path.basename(module.__file__)}, line {number}"


def assert_same(module, stays_compiled):
    fast, plain = run(module), run(module, compiled=False)
    assert fast.status == "budget"
    np.testing.assert_allclose(fast.x, plain.x, rtol=1e-8)
    assert fast.compiled == stays_compiled, fast.message
    return fast


def test_ordinary_numpy_stays_compiled(write):
    module = write(
        top="def halved(a, by=2.0):\n    return a / by",
        fields="alpha: float = 0.5\ntau: float = 0.25\nlimit: float | None = None\nEPSILON = 1e-12\n"
        "@property\ndef one(self):\n    return 2 * self.alpha",
        start="self.count = 0\nself.last = it.x.copy()",
        step="""\
J = it.J.toarray()
for i in range(it.m):
    step[0] += 1e-3 * J[i, 0] * it.c[i]
it.J.project(u, u)
self.count += 1
self.g = self.one
step *= self.g
self.last = it.x
it.x = it.x - self.alpha * halved(step + self.tau * self.beta * u) - self.EPSILON * (self.limit is None)""",
    )
    outcome = assert_same(module, stays_compiled=True)
    assert (outcome.trace["alpha"][0], outcome.trace["tau"][0], outcome.message) == (0.5, 0.25, "")
    problem, first = load_problem("BT11"), solve("BT11", module.Mine, iterations=1, noise=0.0).x
    x, J, c = problem.x0, problem.jacobian(problem.x0), problem.constraints(problem.x0)
    u = problem.gradient(x) - np.linalg.pinv(J) @ J @ problem.gradient(x)
    step = np.linalg.pinv(J) @ c + 0.01 * u + 1e-3 * (J[:, 0] @ c) * np.eye(5)[0]
    np.testing.assert_allclose(first, x - 0.25 * (step + 0.0025 * u))


@pytest.mark.parametrize(
    ("start", "slip", "use", "words"),
    [
        ("self.total = 0", "self.total += u @ u", "1 / np.sqrt(1 + self.total)", "start it as a float"),
        ("self.history = []", "self.history.append(1.0)", "1 / len(self.history)", "`history` is a list"),
        ("self.last = None", "self.last = 0.5 * (self.last or 1.0)", "1.0", "start it as a number or an array"),
        ("", "self.late = 0.5", "self.late", "set it in `start`"),
        ("", "rate = (it.k + 1) ** -1", "rate", "make the base a float"),
        ("self.big = 1", "self.big *= 3", "1 / (1 + 1e-30 * self.big)", "whole numbers can overflow"),
        ("self.w = 1", "self.w += self.w", "self.w / (self.w + 1)", "whole numbers can overflow"),
        ("self.H = np.tri(2)", "if it.k == 70: self.H += self.H.T", "1 / self.H.sum()", "overlap"),
        ("self.H = np.tri(2)", "self.H = self.H.T", "1 / (1 + self.H[0, 1])", "overlap"),
        ("self.s = 0.0", "self.s = self.s + u * u", "1 / (1 + self.s)", "such as np.zeros"),
        ("", "if it.k < 0: print('k', it.k)", "1", "`print` needs Python"),
        ("", "rate = 1 + 0 * np.random.randn()", "rate", "it.rng"),
        ("", "both = np.concatenate([u, u])", "10 / both.size", "as a tuple"),
        ("", "rate = np.median(u, axis=0)", "1 / (1 + abs(rate))", "compilable = False"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_compiled_faithfully_runs_as_python_and_names_the_line(write, start, slip, use, words):
    module = write(f"{slip}\nit.x = it.x - step * ({use})", start)
    message = assert_same(module, stays_compiled=False).message
    assert line_of(module, slip) in message
    assert words in message


@pytest.mark.parametrize(
    ("start", "step", "culprit"),
    [
        ("", f"old = it.x\n{MOVE}\nself.g = it.x - old", "old = it.x"),
        ("", f"head = it.x[:2]\nif it.k > 5000:\n    {MOVE}\nself.alpha = head[0]", "head ="),
        ("", f"self.u = 2 * self.u\n{MOVE} - u", "u = it.J.project"),
        ("self.old = np.zeros(it.n)", "it.x, self.old = it.x - step, it.x", "it.x, self.old"),
        ("self.old = it.x", f"{MOVE}\nself.g = it.x - self.old", "self.old = it.x"),
        ("self.old = None", f"self.old = it.x\n{MOVE}", "self.old = it.x"),
        ("self.a = self.b = np.zeros(it.n)", f"self.a = u\n{MOVE}", "self.a = self.b"),
        ("", "old = it.x\nshift(it, step)\nself.g = it.x - old", "old = it.x"),
        ("", f"old = clipped(it.x)\n{MOVE}\nself.g = it.x - old", "old = clipped"),
        ("self.kept = {}", f"self.kept['x'] = it.x\n{MOVE}", "self.kept['x']"),
        ("self.path = []", f"self.path.append(it.x)\n{MOVE}", "self.path.append"),
        ("", "old = it.x\nself.move(it, step)\nself.g = it.x - old", "old = it.x"),
    ],
)
def test_a_second_name_for_an_overwritten_array_is_named(write, start, step, culprit, caplog):
    top = f"def shift(it, step):\n    {MOVE}\ndef clipped(a):\n    if a @ a > 1e9:\n        return a / 2\n    return a"
    module = write(step, start, top=top, fields=f"def move(self, it, step):\n    {MOVE}")
    assert line_of(module, culprit) in run(module, compiled=False, iterations=2).message
    assert ".copy()" in caplog.text


@pytest.mark.parametrize(
    "step",
    [
        f"old = it.x.copy()\n{MOVE}\nself.g = it.x - old",
        "x = it.x\nit.x = x - step",
        "x = it.x\nx -= step\nit.x = x\nself.g = x",
        f"first = it.x[0]\n{MOVE}\nself.alpha = first",
        f"self.g = it.x\n{MOVE}\nself.v = it.x - self.g",
        f"x = it.x\nif it.k:\n    {MOVE}\n    return\nit.x = x - step",
        "self.g, it.x = it.x, it.x - step",
        "x = it.x\nfor _ in range(2):\n    x = x - step\nit.x = x\nself.g = x",
    ],
)
def test_sound_code_gets_no_warning(write, step):
    assert run(write(step), compiled=False, iterations=2).message == ""


def test_check_against_python_finds_what_no_rule_does(write):
    slip = "np.add(self.sums[1:], self.sums[:-1], self.sums[1:])"  # NumPy buffers an overlapping output.
    module = write(f"if it.k % 10 == 9:\n    {slip}\n{MOVE} / self.sums", "self.sums = np.ones(it.n)")
    message = assert_same(module, stays_compiled=False).message
    assert f"{os.path.basename(module.__file__)}, line" in message
    assert "at step 9, machine code gives another self.sums" in message


def test_minimize_gives_the_warning_too(write, caplog):
    module = write(f"old = it.x\n{MOVE}\nself.g = it.x - old")
    minimize(None, [1.0, 0.0], jac=lambda x: x, method=module.Mine, options={"maxiter": 2})
    assert line_of(module, "old = it.x") in caplog.text


@pytest.mark.slow
def test_machine_code_and_version_follow_the_values_of_globals(write):
    top = "WEIGHTS = np.ones(5)\n@jitable\ndef weighed(a):\n    return a * WEIGHTS"
    module = write("it.x = it.x - weighed(step)", top=top)
    before, version = run(module), method_version(module.Mine)
    module.WEIGHTS[:] = 0.5
    halved = assert_same(module, stays_compiled=True)
    assert not np.allclose(halved.x, before.x, rtol=1e-6)
    np.testing.assert_allclose(halved.x, run(write("it.x = it.x - 0.5 * step"), compiled=False).x, rtol=1e-8)
    assert method_version(module.Mine) != version
    module.WEIGHTS = np.ones(5)
    assert method_version(module.Mine) == version
    np.testing.assert_array_equal(run(module).x, before.x)


def test_version_ignores_comments_and_neighbours_but_not_what_is_reached(write):
    def version(helper="0.5", other="1", remark="", value="1.0"):
        top = f"import types\nS = types.SimpleNamespace(a={value})\ndef f():\n    return {helper} * S.a{remark}\n"
        top += f"class Other(Method):\n    def step(self, it):\n        it.x = it.x * {other}"
        return method_version(write(f"{MOVE} * f()", top=top, name="same_name").Mine)

    assert version() == version(other="2") == version(remark="  # Why.")
    assert len({version(), version(helper="0.6"), version(value="2.0")}) == 3


@pytest.mark.parametrize(
    ("top", "slip", "error"),
    [
        ("@jitable\ndef poke(a):\n    a[a.size] = 1.0", "if it.k == 50:\n    poke(self.g)", IndexError),
        ("", "self.g[it.k] = 0.0", IndexError),
        ("", "self.alpha = 1 / (it.k - 50)", ZeroDivisionError),
    ],
)
@pytest.mark.slow
def test_errors_are_those_of_python_with_the_users_traceback(write, top, slip, error):
    module = write(f"{slip}\n{MOVE}", top=top)
    with pytest.raises(error) as raised:
        run(module)
    assert str(raised.traceback[-1].path) == module.__file__


def test_state_that_would_be_spoilt_silently_is_refused(write):
    with pytest.raises(InputError, match="array of int64"):
        run(write(f"self.sums = self.sums + u\n{MOVE}", "self.sums = np.full(it.n, 0)"), compiled=False)
    with pytest.raises(InputError, match="cannot take shape"):
        run(write("self.norms = np.append(self.norms, 1.0)", "self.norms = np.zeros(0)"), compiled=False)
    with pytest.raises(InputError, match="always have n entries"):
        run(write(start="self.u = np.zeros(it.m)"), compiled=False)
    module = write(top="class Bare(Method):\n    beta: float = 0.1")
    with pytest.raises(InputError, match="Put @dataclass"):
        module.Bare()


def test_problems_version_ignores_the_methods_in_its_file(write):
    def version(rate="0.5", level="1", shared="2", extra=""):
        top = f"{extra}\nRATE = {rate}\nSHARED = {shared}\ndef make():\n    return {level} * SHARED"
        write(f"{MOVE} * RATE * SHARED{' * pi' * bool(extra)}", top=top, name="both")
        return problem_code(["both"], "make", Method)[0]

    assert version() == version(rate="0.6") == version(extra="from math import pi")
    assert len({version(), version(level="3"), version(shared="3")}) == 3


SCALARS = ["self.count", "self.total", "it.k", "(u @ u)", "it.c_norm", "self.flag", "3", "0.7", "self.m[0]"]
FORMS = ["({} + {})", "({} * {})", "({} / (1 + abs({})))", "({} // (1 + abs({})))", "max({}, {})", "int({} > {})"]
FORMS += ["({} % (2 + abs({})))", "(1 + abs({})) ** -min(3, abs({}))", "int({}) * round(1.0 * {})"]
TARGETS = ["self.count +=", "self.total +=", "self.total =", "self.m[1] =", "self.m = 0.5 * self.m +"]


def generated_step(rng):
    def expression(depth):
        return rng.choice(FORMS).format(expression(depth - 1), expression(0)) if depth else rng.choice(SCALARS)

    lines = [f"{target} min(9, max(-9, {expression(2)}))" for target in rng.choice(TARGETS, 2)]
    damping = "2 + abs(self.count) / 100 + abs(self.total) / 100 + abs(self.m[1]) / 10"
    return "\n".join([*lines, f"it.x = it.x - step / ({damping})"])


@pytest.mark.slow
def test_generated_methods_give_the_numbers_of_python(write):
    rng, compiled = np.random.default_rng(0), []
    for _ in range(int(os.environ.get("GENERATED_METHODS", 10))):
        start = f"self.count, self.total, self.flag, self.m = 1, {rng.choice(['0', '0.0', '0.5'])}, True, np.ones(2)"
        module = write(generated_step(rng), start)
        fast, plain = run(module, iterations=20), run(module, False, iterations=20)
        np.testing.assert_allclose(fast.x, plain.x, rtol=1e-8, err_msg=module.__file__)
        assert fast.compiled or f"{os.path.basename(module.__file__)}, line" in fast.message
        compiled.append(fast.compiled)
    assert len(set(compiled)) == 2


@pytest.mark.parametrize(("disable_jit", "platform"), [("1", sys.platform), ("0", "win32")])
@pytest.mark.slow
def test_everything_runs_with_one_notice_where_machine_code_cannot(disable_jit, platform, tmp_path):
    code = f"""
import types
from itsqp_exp import solve
from itsqp_exp.native import kernel
kernel.sys = types.SimpleNamespace(platform={platform!r})
kernel.load_together = None
for name, method in (("HS28", "auto"), ("HS6", "ssqp")):
    outcome = solve(name, method, iterations=300, finish="average")
    assert outcome.final_infeasibility < 1e-9 and not outcome.compiled, outcome
"""
    environment = {**os.environ, "ITSQP_CACHE": str(tmp_path), "NUMBA_DISABLE_JIT": disable_jit}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("uncompiled") == 1
