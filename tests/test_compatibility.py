"""Each import path that a release's README, docs, examples or conf/ show still resolves."""

import importlib
import importlib.util
import inspect
import subprocess
import sys
from pkgutil import resolve_name

import pytest

from itsqp_exp import compatibility

# Modules below itsqp_exp, with the names that were imported from them.
IMPORTS = {
    "": "InputError Iterate Method Outcome Problem Refusal Settings from_casadi jitable list_methods list_problems "
    "load_problem load_results load_traces make_method minimize plot scipy_method solve sweep",
    ".applications.control": "COST poisson_control",
    ".applications.logistic": "logistic_regression",
    ".applications.power_flow": "ALL_CASES CASES DOLLARS Network network operating_limits power_flow prices",
    ".linalg.vectors": """dot norm norm_inf add_scaled scaled multiply copy fill draw_normal apart_from divide clip
        excess pick least rows_times add_rows""",
    ".torch": "ConstrainedOptimizer ConstraintWarning Report",
    ".torch.sampled_estimates": "share_of_step",
}
TARGETS = [
    "hydra_plugins.itsqp_sweeper.sweeper.ResumingSweeper",
    "itsqp_exp.applications.control.problems",
    "itsqp_exp.applications.logistic.problems",
    "itsqp_exp.applications.power_flow.problems",
    "itsqp_exp.applications.power_flow.problems_with_limits",
    "itsqp_exp.applications.regimes.problems",
    "itsqp_exp.solvers.adswitch.Adswitch",
    "itsqp_exp.solvers.auto.Auto",
    "itsqp_exp.solvers.itsqp.Itsqp",
    "itsqp_exp.solvers.itsqp.ItsqpInexact",
    "itsqp_exp.solvers.nupi.Nupi",
    "itsqp_exp.solvers.primal_dual.Mlalm",
    "itsqp_exp.solvers.primal_dual.Spd",
    "itsqp_exp.solvers.scipy_baselines.Slsqp",
    "itsqp_exp.solvers.scipy_baselines.TrustConstr",
    "itsqp_exp.solvers.sqp_al.SqpAl",
    "itsqp_exp.solvers.ssl_alm.SslAlm",
    "itsqp_exp.solvers.ssqp.Ssqp",
    "itsqp_exp.solvers.ssqp.Ssqpl",
    "itsqp_exp.solvers.trust_region.TrustRegion",
    "itsqp_exp.solvers.tssqp.Tssqp",
]
COMMANDS = ["itsqp_exp", "itsqp_exp.analysis", "itsqp_exp.tracking"]


@pytest.mark.parametrize("module", [pytest.param("", marks=pytest.mark.slow), *filter(None, IMPORTS)])
def test_imports_resolve(module):
    imported = importlib.import_module(f"itsqp_exp{module}")
    assert [name for name in IMPORTS[module].split() if not hasattr(imported, name)] == []


@pytest.mark.parametrize("target", TARGETS)
def test_targets_resolve(target):
    from hydra.utils import get_object

    assert callable(get_object(target))


@pytest.mark.parametrize("package", COMMANDS)
def test_commands_can_be_run_as_modules(package):
    assert importlib.util.find_spec(f"{package}.__main__").origin.endswith("__main__.py")


@pytest.mark.parametrize(("old", "new"), compatibility.MODULES.items())
def test_a_moved_module_has_the_objects_of_the_new_one(old, new):
    old, new = (importlib.import_module(f"itsqp_exp.{name}") for name in (old, new))
    assert all(getattr(old, name) is value for name, value in vars(new).items() if not name.startswith("_"))


@pytest.mark.parametrize(("old", "new"), compatibility.NAMES.items())
def test_an_old_name_is_the_new_object(old, new):
    assert resolve_name(f"itsqp_exp.{old}") is resolve_name(f"itsqp_exp.{new}")


def test_a_module_with_old_names_is_otherwise_as_it_was():
    from itsqp_exp.torch import choice, exact

    assert inspect.getsource(choice).startswith(f'"""{choice.__doc__}')
    assert type(choice.__loader__) is type(compatibility.__loader__)
    assert importlib.import_module("itsqp_exp.torch.exact.plan") is exact.plan
    with pytest.raises(AttributeError, match="has no attribute 'Nonsense'"):
        _ = choice.Nonsense
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("itsqp_exp.torch.nonsense")


@pytest.mark.slow
def test_the_aliases_keep_the_import_light():
    code = "import sys, itsqp_exp; print(sorted({'numpy', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
