"""Finds what a config names by `_target_`: by importing it, or among the objects that `sweep` was given."""

import contextlib
import pkgutil
import sys
from typing import Any

import cloudpickle

from itsqp_exp.errors import InputError
from itsqp_exp.sources.fingerprint import fingerprint
from itsqp_exp.sources.tracebacks import describe_error

GIVEN: dict[str, Any] = {}


def import_target(key: str, target: object) -> Any:
    if not isinstance(target, str):
        raise InputError(f"{key} is missing; give it as module.Name in the config file.")
    if target in GIVEN:
        return GIVEN[target]
    module, _, name = target.rpartition(".")
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except InputError:
        raise
    except Exception as error:  # Importing runs the user's code.
        message, trace = describe_error(error)
        advice = "The module must be installed, in the working folder, or in or beside --config-dir."
        raise InputError(f"{key}={target} cannot be imported ({message}).\n{trace or advice}") from error


def pack_given() -> bytes:
    """The given objects with the user's code in them, so that workers run what this process has, saved or not."""
    files = set(fingerprint(*GIVEN.values()).files)
    own = [module for module in list(sys.modules.values()) if getattr(module, "__dict__", {}).get("__file__") in files]
    own = [
        module for module in dict.fromkeys(own) if module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    ]
    with contextlib.ExitStack() as stack:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        packed: bytes = cloudpickle.dumps(GIVEN)
    return packed


def unpack_given(packed: bytes) -> None:
    if packed and not GIVEN:
        GIVEN.update(cloudpickle.loads(packed))
