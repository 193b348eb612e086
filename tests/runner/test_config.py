"""Every config composes, and bad input is refused in a line or two before any job starts."""

import sys
from dataclasses import asdict, fields

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra

from itsqp_exp import InputError, make_method
from itsqp_exp.problems.catalogue import parse_name
from itsqp_exp.runner import app, grids
from itsqp_exp.runner.config import Config, config_folder, read_config, register_schema
from itsqp_exp.solvers.registry import METHODS
from tests.helpers import SMALL, run


def names(group):
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


@pytest.fixture
def hydra_ready():
    register_schema()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        yield GlobalHydra.instance().config_loader()


def job(*overrides):
    config = compose("config", list(overrides), return_hydra_config=True)
    return read_config(compose("config", list(overrides)), config.hydra.runtime.choices)[0]


@pytest.mark.usefixtures("hydra_ready")
@pytest.mark.slow
def test_solver_configs_hold_the_classes_defaults():
    assert names("solver") == sorted(METHODS)
    for name in METHODS:
        made = job(f"solver={name}", *SMALL)
        assert made.parameters == asdict(make_method(name))
        assert made.target.endswith(METHODS[name].path)


@pytest.mark.usefixtures("hydra_ready")
@pytest.mark.parametrize("name", names("problems"))
@pytest.mark.slow
def test_problem_configs_load(name):
    slow_to_trace = name in ("cutest_inequalities", "cutest_bounds", "cutest_limits")
    few = ["max_n=1"] * slow_to_trace + ["every=10"] * (name == "cutest_large")
    for member in compose("config", [f"problems={name}"]).problems.members or ():
        parse_name(member)
    made = job(f"problems={name}", *(f"+problems.{key}" for key in few))
    assert made.columns["problem_set"] == " ".join([name, *few])
    assert made.settings.noise == (0 if name.startswith(("logistic", "power_flow", "control")) else 1e-2)


@pytest.mark.parametrize("name", names("experiment"))
@pytest.mark.slow
def test_presets_expand_to_distinct_jobs(name, hydra_ready):
    master = compose("config", [f"+experiment={name}"], return_hydra_config=True)
    arguments = [f"+experiment={name}", "tuned_on=null"]
    if name.endswith("_limits") or name in ("auto", "coverage"):
        arguments.append("problems.every=100")  # Tracing the whole sets takes minutes.
    lines = list(
        grids.combinations(hydra_ready, master.hydra.sweeper.params or {}, master.hydra.sweeper.grids, arguments)
    )
    jobs, _ = grids.plan(hydra_ready, master, lines)
    assert len({made.id for made in jobs}) == len(jobs) == {"paper": 900}.get(name, len(lines))
    study = "leaderboard" if name == "sampled" else name.removesuffix("_limits").removesuffix("_sampled")
    assert {made.columns["study"] for made in jobs} == {study}


@pytest.mark.usefixtures("hydra_ready")
@pytest.mark.slow
def test_identity_covers_what_changes_numbers_and_nothing_else(tmp_path):
    (tmp_path / "list.txt").write_text("bt11.SIF\nhs6\nHS28\nHS6")
    base = job(*SMALL, "beta=1").id
    assert job(*SMALL, "beta=1.0", "force=true", "output_dir=elsewhere").id == base
    assert job(*SMALL, "solver.beta=1", "solver.nu=1").id == base
    assert job(f"problems.file='{tmp_path}/list.txt'", "iterations=200", "beta=1").id == base
    changes = ["noise=0", "seed=1", "solver.nu=2", "scale=true", "early_stop=false", "problems.redundant=true"]
    changes += [
        "noise_model=relative",
        "finish=average",
        "variable_factor=10",
        "compiled=false",
        "sample_budget=200",
        "solver=tssqp",
        "iterations=201",
        "problems.names=[HS6]",
    ]
    assert len({base, *(job(*SMALL, "beta=1", change).id for change in changes)}) == len(changes) + 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("noise=-1", "noise=-1.0 must be a finite number at least 0"),
        ("-m noise=1,nan", "noise=nan must"),
        ("noise=abc", "noise=abc must be a number"),
        ("-m beta=1,0", "beta=0.0 must be a finite number above 0"),
        ("seed=1.5", "seed=1.5 must be a whole number"),
        ("-m seed=0,1.5", "seed=1.5 must be a whole number"),
        ("seed=-1", "seed=-1 must"),
        ("iterations=0", "iterations=0 must"),
        ("early_stop=maybe", "early_stop=maybe must be true or false"),
        ("solver=itspq", "solver=itspq is unknown. Did you mean itsqp"),
        ("-m solver=itsqp,sqqp", "solver=sqqp is unknown. Did you mean ssqp"),
        ("problems=cutset", "problems=cutset is unknown. Did you mean cutest"),
        ("+experiment=papr", "Did you mean paper"),
        ("experiment=paper", r"\+experiment"),
        ("nosie=1", "nosie is unknown. Did you mean noise"),
        ("+nosie=1", "nosie is unknown"),
        ("solver.omgea=1", "Did you mean (solver.)?omega"),
        ("solver.normal=dogled", "solver.normal=dogled is unknown. Did you mean dogleg"),
        ("solver.rho=2", "solver.rho=2 must be a finite number above 0 and below 1"),
        ("problems.nmes=[HS6]", "Did you mean (problems.)?names"),
        ("problems.names=[HS6,BT111]", "no problem 'BT111'. Did you mean BT11"),
        ("problems.names=[]", r"problems.names=\[\] is empty"),
        ("-m seed=range(0)", "is empty"),
        ("solver=tssqp problems.names=[HS6,HS21]", "HS21 has inequalities and bounds. Pick one of itsqp, .*auto.$"),
        ("-m solver=itsqp,adswitch problems.names=[HS60]", "solver=adswitch takes no .* HS60 has bounds"),
        ("problems.half=unsen", "Did you mean unseen"),
        ("problems.members=null problems.rule=[cutest,bonds]", "rule=bonds is unknown. Did you mean bounds"),
        ("variable_factor=0", "variable_factor=0.0 must"),
        ("problems.names=[DTOC5:1e9]", "at most 1,000,000"),
        ("problems.file=absent.txt", "problems.file=absent.txt cannot be read"),
        ("problems._target_=absent.make", "absent.make cannot be imported"),
        ("trace=all iterations=10000000", "which is the limit"),
        ("-m seed=range(1000000)", "which is the limit"),
        ("noise=1,2", "Add -m"),
        ("noise", "KEY=VALUE"),
        ("-m output_dir=a,b", "one value"),
        ("-m solver=itsqp,ssqp solver.sigma=0.2", "Itsqp has no parameter 'sigma'"),
        ("-m beta=geomspace(0,1,5)", "the first value, the last and how many"),
        ("-m beta=logspace(1e-4,1,5)", "write geomspace"),
        ("-m beta=loguniform(1e-4,1)", "no function loguniform.*geomspace"),
        ("-m +experiment=quick,paper", "experiment at a time"),
        ("problems.max_n=1", "No problem of this set has max_n=1"),
        ("problems.kind=lineal", "Did you mean linear"),
        ("finish=mean", "finish=mean is unknown"),
    ],
)
def test_bad_input_is_refused(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    flags = [word for word in arguments.split() if word == "-m"]
    monkeypatch.setattr(sys, "argv", ["itsqp_exp", *flags, "problems=smoke", *arguments.split()[len(flags) :]])
    with pytest.raises(InputError, match=words) as raised:
        app.main()
    assert len(str(raised.value)) < 300
    assert not list(tmp_path.rglob("*.parquet"))


@pytest.mark.parametrize(
    "text", ["geomspace(1e-3,1,4)", "logspace(-3, 0, 4)", "logrange(0.001,1,4)", "tag(log, interval(1e-3,1))"]
)
def test_log_spaced_ranges(text, hydra_ready):
    lines = grids.combinations(hydra_ready, {"beta": text}, [], [])
    assert [line for (line,) in lines] == ["beta=0.001", "beta=0.01", "beta=0.1", "beta=1"]


@pytest.mark.usefixtures("hydra_ready")
@pytest.mark.slow
def test_jobs_that_differ_have_different_names_and_sets_different_labels():
    control, four = "problems=control", "problems.names=[BT1,HS6,HS7,{}]"
    sets = [(control,), (control, "problems.cubic=1"), (control, "problems.meshes=[4]")]
    sets += [(control, "problems.redundant=true"), (four.format("HS9"),), (four.format("HS26"),)]
    assert len({job(*overrides).columns["problem_set"] for overrides in sets}) == len(sets)
    sets += [(*overrides, "problems.name=mine") for overrides in sets]
    sets += [(control, change) for change in ("study=other", "finish=average", "beta=1.0000001", "beta=1")]
    assert len({job(*overrides).name for overrides in sets}) == len(sets)


@pytest.mark.usefixtures("hydra_ready")
def test_default_arguments_spelt_out_choose_the_same_problems():
    bare = job("problems._target_=itsqp_exp.applications.control.problems").columns
    assert job("problems=control").columns["problems_id"] == bare["problems_id"]


def test_a_solver_on_the_command_line_gets_its_own_grids_or_else_the_open_ones(hydra_ready):
    axes = [{"solver": "a", "beta": "1,2"}, {"solver": "b", "beta": 3}, {"solver": "c", "solver.batch": 4}]
    lines = grids.combinations(hydra_ready, {}, axes, ["solver=b,c,mine"])
    assert sorted(map(" ".join, lines)) == [
        "solver=b beta=3",
        "solver=c ++solver.batch=4",
        *(f"solver=mine beta={beta}" for beta in (1, 2, 3)),
    ]


@pytest.mark.slow
def test_commands_print_errors_without_a_traceback(tmp_path):
    assert run(tmp_path, "beta=0", code=2) == "Error: beta=0.0 must be a finite number above 0.\n"
    no_results = "Error: There are no results in output_dir=outputs. Run a sweep first, such as `make run`.\n"
    assert run(tmp_path, module="itsqp_exp.analysis", code=2) == no_results
    assert run(tmp_path, "sync", module="itsqp_exp.tracking", code=2) == no_results
    assert run(tmp_path, "outputdir=x", module="itsqp_exp.analysis", code=2) == (
        "Error: 'outputdir=x' is not KEY=VALUE with a known key. Did you mean output_dir?\n"
    )
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


@pytest.mark.slow
def test_missing_cutest_is_explained(tmp_path, monkeypatch):
    monkeypatch.delenv("MASTSIF", raising=False)
    monkeypatch.setenv("MASTSIF", str(tmp_path / "absent"))
    assert "install.html" in run(tmp_path, "problems.backend=pycutest", *SMALL, code=2)
    assert not list(tmp_path.rglob("*.parquet"))


@pytest.mark.slow
def test_help_explains_every_key(tmp_path):
    text = run(tmp_path, "--help")
    assert [field.name for field in fields(Config) if f"  {field.name}" not in text] == []
