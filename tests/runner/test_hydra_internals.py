"""The private parts of Hydra that the package uses are as it expects."""

import importlib

import pytest
from hydra import version
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig

from tests.helpers import private_parts_of


def private_parts():
    return private_parts_of("hydra-core", "runner/hydra_internals.py")


@pytest.fixture
def adapter():
    with private_parts():
        return importlib.import_module("itsqp_exp.runner.hydra_internals")


def test_sweep_is_composed_with_a_config_dir_and_the_global_state_is_restored(adapter, tmp_path):
    (tmp_path / "config.yaml").write_text("defaults: [_self_]\nrate: 1")
    (tmp_path / "more" / "model").mkdir(parents=True)
    (tmp_path / "more" / "model" / "wide.yaml").write_text("width: 9")
    with private_parts():
        before = version.getbase(), HydraConfig.initialized()
        with adapter.as_application("1.3"):
            context, config = adapter.compose_sweep(tmp_path, tmp_path / "more", ["rate=2,3", "+model=wide"])
            assert config.model.width == 9
            assert list(config.hydra.overrides.task) == ["rate=2,3", "+model=wide"]
            job = context.config_loader.load_sweep_config(config, ["rate=3"])
            context.callbacks.on_multirun_start(config=config)
            HydraConfig.instance().set_config(job)
            assert (job.rate, str(version.getbase()), HydraConfig.initialized()) == (3, "1.3", True)
        assert (version.getbase(), HydraConfig.initialized()) == before


def test_stored_configs_are_listed_and_removed(adapter):
    with private_parts():
        for name in ("kept", "gone_1", "gone_2"):
            ConfigStore.instance().store(name, {}, "group_of_this_test")
        adapter.remove_stored("group_of_this_test", "gone_")
        assert adapter.stored_names("group_of_this_test") == ConfigStore.instance().list("group_of_this_test")
        assert adapter.stored_names("group_of_this_test") == ["kept.yaml"]
        assert adapter.stored_names("absent") == []
