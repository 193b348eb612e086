"""Checkpoints and pickles resume, also those that a release wrote."""

import copy
import io
import pickle
import re
import sys
import tarfile
from functools import cache
from operator import attrgetter

import pytest
import torch

from itsqp_exp import InputError, Problem, Settings, make_method
from itsqp_exp.compatibility.checkpoints import upgrade_checkpoint
from itsqp_exp.engine.setup import prepare
from itsqp_exp.solvers.registry import METHODS
from itsqp_exp.torch import ConstrainedOptimizer, Report
from itsqp_exp.torch.checkpoints import ITERATE_STATE, METHOD_STATE
from tests.helpers import ROOT
from tests.torch import saved_runs
from tests.torch.saved_runs import RUNS, SAVED_AT, resume, train

pytestmark = pytest.mark.filterwarnings("ignore::itsqp_exp.torch.ConstraintWarning")  # The runs are short.
PICKLABLE = [name for name in RUNS if name != "lbfgs"]  # A copy of torch's L-BFGS cannot step.
NEED_MORE_THAN_A_GRADIENT = {"mlalm", "sqp_al", "slsqp", "trust_constr"}


@cache
def release_files():
    with tarfile.open(ROOT / "tests" / "data" / "format_3_runs.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def from_release(name, file, weights_only=True):
    content = release_files()[f"{name}/{file}"]
    if file.endswith(".pickle"):
        return pickle.loads(content)
    return torch.load(io.BytesIO(content), weights_only=weights_only)


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def loaded(name, weights, state):
    model, optimizer = RUNS[name]()
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    return model, optimizer


def assert_reaches_the_releases_points(name, model, optimizer):
    torch.testing.assert_close(resume(model, optimizer), from_release(name, "reached.pt"), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", METHOD_STATE)
def test_each_key_has_its_attribute(name):
    problem = Problem("line", [1.0, 0.0], lambda x: x[:1], lambda x: [[1.0, 0.0]], gradient=lambda x: x)
    it, _, method, _ = prepare(problem, make_method(name).with_gradients_at_iterates(), Settings())
    for owner, paths in ((it, ITERATE_STATE), (method, METHOD_STATE[name])):
        for key, path in paths.items():
            try:
                attrgetter(path)(owner)
            except AttributeError:
                pytest.fail(f"{type(owner).__name__}.{path} is gone. Give {key!r} its new path in checkpoints.py.")


def test_the_runs_cover_each_method_that_works_here():
    assert saved_runs.METHODS.keys() == METHODS.keys() - NEED_MORE_THAN_A_GRADIENT


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_and_copies_resume_bit_for_bit(name):
    model, optimizer = train(*RUNS[name](), range(SAVED_AT))
    runs = [loaded(name, *through_a_file([model.state_dict(), optimizer.state_dict()]))]
    if name in PICKLABLE:
        runs.append(pickle.loads(pickle.dumps(copy.deepcopy((model, optimizer)))))
    expected = resume(model, optimizer)
    for run in runs:
        assert all(map(torch.equal, resume(*run), expected)), f"The checkpoint of {name} lacks some of its state."


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_of_format_3_resume(name):
    assert_reaches_the_releases_points(name, *loaded(name, *from_release(name, "state_dicts.pt")))


@pytest.mark.parametrize("file", ["objects.pickle", pytest.param("objects.pt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PICKLABLE)
def test_pickles_of_format_3_resume(name, file):
    if sys.version_info[:2] != (3, 11) and name != "no_lambda":
        pytest.skip("a pickled lambda holds the bytecode of Python 3.11")
    model, optimizer = from_release(name, file, weights_only=False)
    report = from_release(name, "report.pickle")
    assert type(report) is Report
    torch.testing.assert_close(optimizer.report(), report, rtol=1e-7, atol=1e-8)
    assert_reaches_the_releases_points(name, model, optimizer)


def test_a_checkpoint_that_lacks_the_state_of_a_users_method_is_refused():
    weights, state = from_release("own_ssqp", "state_dicts.pt")
    del state["itsqp_exp"]["SmoothedSsqp.work_n"]  # As if a later release had added it to the base class.
    assert_reaches_the_releases_points("own_ssqp", *loaded("own_ssqp", weights, state))
    del state["itsqp_exp"]["SmoothedSsqp.mean"]
    with pytest.raises(InputError, match="another method"):
        loaded("own_ssqp", weights, state)


def keys_of(state, prefix=""):
    """Without `attributes`, whose names are those of a method's parameters, or the user's own."""
    keys = {prefix + key for key in state}
    for key, value in state.items():
        if isinstance(value, dict) and key not in ("attributes", "inner"):
            keys |= keys_of(value, f"{prefix}{key}.")
    return keys


@pytest.mark.parametrize("name", [*METHOD_STATE, "direct", "sampled"])
def test_the_keys_are_those_of_format_4(name):
    """The conversion from format 3 spells them out a second time."""
    saved = train(*RUNS[name](), range(2))[1].state_dict()["itsqp_exp"]
    converted = upgrade_checkpoint(from_release(name, "state_dicts.pt")[1]["itsqp_exp"])
    assert saved["format"] == converted["format"] == 4
    assert keys_of(saved) <= keys_of(converted), "A key has changed. Raise FORMAT, and convert the older checkpoints."


@pytest.mark.parametrize("name", ["auto", "direct", "default_adam", "nested"])
def test_a_pickle_names_no_class_but_the_optimizers(name):
    content = pickle.dumps(train(*RUNS[name](), range(2)), protocol=2)
    assert re.findall(rb"citsqp_exp\S*\n\w+", content) == [b"citsqp_exp.torch.optimizer\nConstrainedOptimizer"]


@pytest.mark.parametrize("name", ["auto", "default_adam", "sampled"])
def test_a_copy_resumes_around_frozen_layers(name):
    model, optimizer = train(*RUNS[name](), range(3))
    model.bias.requires_grad_(False)
    train(model, optimizer, range(3, SAVED_AT))
    model.bias.requires_grad_(True)
    twin = copy.deepcopy((model, optimizer))
    assert all(map(torch.equal, resume(*twin), resume(model, optimizer)))


@pytest.mark.parametrize("name", ["auto", "direct", "sampled"])
def test_a_copy_from_before_the_first_step_resumes(name):
    run = RUNS[name]()
    assert all(map(torch.equal, resume(*copy.deepcopy(run)), resume(*run)))


class Labelled(ConstrainedOptimizer):
    def __getstate__(self):
        return super().__getstate__() | {"label": self.label}


def test_a_subclass_adds_its_own_entries_to_a_pickle():
    x = torch.ones(2, requires_grad=True)
    optimizer = Labelled([x], x.sum, 5)
    optimizer.label = "mine"
    assert pickle.loads(pickle.dumps(optimizer)).label == "mine"


def test_a_later_format_is_refused(monkeypatch):
    model, optimizer = RUNS["direct"]()
    with monkeypatch.context() as patch:
        patch.setattr("itsqp_exp.torch.optimizer.FORMAT", 99)
        state, content = optimizer.state_dict(), pickle.dumps((model, optimizer))
    with pytest.raises(InputError, match="later release"):
        optimizer.load_state_dict(state)
    with pytest.raises(InputError, match="later release"):
        pickle.loads(content)


@pytest.mark.parametrize("shape", [(2, 4), (3, 3)])
def test_a_methods_checkpoint_is_refused_for_other_parameters(shape):
    model = saved_runs.linear(*shape)
    optimizer = ConstrainedOptimizer(model.parameters(), lambda: model.bias[:2], 5)
    with pytest.raises(InputError, match="other parameters or constraints"):
        optimizer.load_state_dict(from_release("auto", "state_dicts.pt")[1])
    assert optimizer.state_dict()["itsqp_exp"]["iterate"]["steps"] == 0


def test_a_pickle_of_format_1_gives_its_model_back_and_says_why_it_cannot_resume():
    model, optimizer = pickle.loads((ROOT / "tests" / "data" / "format_1_objects.pickle").read_bytes())
    model(torch.ones(2)).backward()
    with pytest.raises(InputError, match="left out its constraints"):
        optimizer.step()
    assert model.weight.tolist() == [[1, 2]]
