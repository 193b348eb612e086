"""The one module that uses private parts of Hydra, which has no public way to start a sweep from Python.

tests/runner/test_hydra_internals.py fails if they change, and pyproject.toml caps Hydra's version.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig


def compose_sweep(folder: Path, config_dir: Path | None, overrides: list[str]) -> tuple[HydraContext, DictConfig]:
    """What Hydra hands to a sweeper for `--multirun`, with the config.yaml of `folder` and this `--config-dir`."""
    path = create_config_search_path(str(folder))
    if config_dir is not None:
        path.prepend("command-line", f"file://{config_dir}", "schema")
    loader = ConfigLoaderImpl(path)
    config = loader.load_configuration("config", overrides, RunMode.MULTIRUN, from_shell=False)
    return HydraContext(loader, Callbacks(config)), config


@contextmanager
def as_application(version_base: str) -> Iterator[None]:
    """Sets Hydra's global state as `hydra.main` does, and on leaving restores that of the caller's application."""
    base, running = version.getbase(), HydraConfig.instance().cfg
    version.setbase(version_base)
    try:
        setup_globals()
        yield
    finally:
        version.VersionBase.instance().version_base = base
        HydraConfig.instance().cfg = running


def stored_names(group: str) -> list[str]:
    """The group's configs in the ConfigStore, each with the ending `.yaml`."""
    return list(ConfigStore.instance().repo.get(group, ()))


def remove_stored(group: str, prefix: str) -> None:
    """Remove the group's configs whose names start so from the ConfigStore."""
    for name in stored_names(group):
        if name.startswith(prefix):
            del ConfigStore.instance().repo[group][name]
