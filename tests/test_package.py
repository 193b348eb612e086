"""The package as a whole: its names, its types, and what importing it loads."""

import ast
import re
import subprocess
import sys
from collections import defaultdict

import pytest

import itsqp_exp
from itsqp_exp.sources.imports import PACKAGE
from tests.helpers import ROOT, command

# Each line that mypy must refuse ends with the code of its error.
SCRIPT = """\
import numpy as np

import itsqp_exp
from itsqp_exp import Outcome, Settings, solve

outcome: Outcome = solve(itsqp_exp.load_problem("HS6"), "itsqp", Settings(noise=0.1))
error: float = outcome.final_kkt
outcome.plot().savefig("errors.png")
result = itsqp_exp.minimize(lambda x: float(x @ x), np.ones(2), jac=lambda x: 2 * x, tol=1e-6)

itsqp_exp.nonsense(1)  # attr-defined
from itsqp_exp import minimise  # attr-defined
outcome.final_kk  # attr-defined
itsqp_exp.load_problem(6)  # arg-type
itsqp_exp.minimize(lambda x: 0.0, np.ones(2), tol="tight")  # arg-type
Settings(finish="mean")  # arg-type
"""


@pytest.mark.slow
def test_mypy_accepts_right_use_and_refuses_wrong_use(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    arguments = command("--follow-imports=silent", "--cache-dir", tmp_path / "cache", script, module="mypy")
    report = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True)
    found = re.findall(r"script\.py:(\d+): error: .*\[([a-z-]+)\]$", report.stdout, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == [(str(number), line.partition("# ")[2]) for number, line in lines if "# " in line], report


def test_type_checkers_see_each_public_name_from_its_own_module():
    tree = ast.parse((PACKAGE / "__init__.py").read_text())
    (block,) = (line for line in tree.body if isinstance(line, ast.If))
    typed = {name.asname: line.module for line in block.body for name in line.names}
    assert typed == {name: getattr(itsqp_exp, name).__module__ for name in itsqp_exp.__all__}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "absent"),
    [("import itsqp_exp", "numpy numba"), ("from itsqp_exp import minimize", "hydra mlflow pandas matplotlib torch")],
)
def test_import_is_light(code, absent):
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True)
    assert set(absent.split()) & set(loaded.split()) == set()


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE):
            homes[name].append(str(path.relative_to(PACKAGE)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
