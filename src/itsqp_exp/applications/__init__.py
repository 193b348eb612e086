"""Problems from the applications that the paper names. Each module's `problems` is a set for sweeps."""

import importlib
from types import ModuleType

from itsqp_exp.errors import InputError


def optional_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This application needs {error.name}; install the extra: pip install '.[applications]'"
        ) from error
