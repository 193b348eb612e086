"""Imports what a config names by `_target_`."""

import pkgutil
from functools import cache
from typing import Any

from itsqp_exp.errors import InputError


@cache
def import_target(key: str, target: object) -> Any:
    if not isinstance(target, str):
        raise InputError(f"{key} is missing; give it as module.Name in the config file.")
    module, _, name = target.rpartition(".")
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except InputError:
        raise
    except Exception as error:  # Importing runs the user's code.
        raise InputError(
            f"{key}={target} cannot be imported ({type(error).__name__}: {error}). "
            "The module must be installed, in the working folder, or in or beside --config-dir."
        ) from error
