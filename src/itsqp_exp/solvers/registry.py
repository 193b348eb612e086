"""Methods by name."""

import importlib
from dataclasses import fields, replace
from typing import Any

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.solvers.method import Method

METHODS = {
    "itsqp": "itsqp.Itsqp",
    "itsqp_inexact": "itsqp.ItsqpInexact",
    "ssqp": "ssqp.Ssqp",
    "ssqpl": "ssqp.Ssqpl",
    "tssqp": "tssqp.Tssqp",
    "spd": "primal_dual.Spd",
    "mlalm": "primal_dual.Mlalm",
    "sqp_al": "sqp_al.SqpAl",
    "trust_region": "trust_region.TrustRegion",
    "adswitch": "adswitch.Adswitch",
    "slsqp": "scipy_baselines.Slsqp",
    "trust_constr": "scipy_baselines.TrustConstr",
    "auto": "auto.Auto",
}


def method_class(name: str) -> type[Method]:
    if name.lower() not in METHODS:
        raise InputError(f"There is no method {name!r}. {suggest(name, METHODS)}")
    module, _, cls = METHODS[name.lower()].partition(".")
    found: type[Method] = getattr(importlib.import_module(f"itsqp_exp.solvers.{module}"), cls)
    return found


def make_method(method: str | type[Method] | Method, /, **parameters: Any) -> Method:
    """A method from its name, its class, or an instance whose parameters are to be changed.

    Raises InputError for an unknown parameter or a value out of range.
    """
    cls = method_class(method) if isinstance(method, str) else type(method) if isinstance(method, Method) else method
    if not (isinstance(cls, type) and issubclass(cls, Method)):
        raise InputError(f"A method is a name such as 'itsqp' or a subclass of itsqp_exp.Method, not {method!r:.60}.")
    known = [field.name for field in fields(cls)]
    for key in parameters:
        if key not in known:
            raise InputError(f"{cls.__name__} has no parameter {key!r}. {suggest(key, known)}")
    return replace(method, **parameters) if isinstance(method, Method) else cls(**parameters)
