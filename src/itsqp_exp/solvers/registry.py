"""Methods by name."""

import importlib
from dataclasses import fields, replace
from typing import Any, NamedTuple

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.solvers.method import Method, takes_limits


class Entry(NamedTuple):
    """`source` starts with one of the levels that docs/methods.md explains."""

    path: str
    source: str
    takes: str = "equalities of any rank"


_FULL_RANK = "equalities of full rank"
_VALUES = "; objective values; n <= 2,000"
METHODS = {
    "itsqp": Entry("itsqp.Itsqp", "paper: arXiv:2604.14351; the step size rule is reconstructed"),
    "itsqp_inexact": Entry("itsqp.ItsqpInexact", "paper: arXiv:2604.14351; the step size rule is reconstructed"),
    "ssqp": Entry("ssqp.Ssqp", "authors' code: arXiv:2007.10525 and 2106.13015"),
    "ssqpl": Entry("ssqp.Ssqpl", "authors' code: arXiv:2007.10525 and 2106.13015"),
    "tssqp": Entry("tssqp.Tssqp", "reconstructed: arXiv:2408.16656", _FULL_RANK),
    "spd": Entry("primal_dual.Spd", "reconstructed: Jin and Wang, 2022"),
    "mlalm": Entry("primal_dual.Mlalm", "reconstructed: Shi, Wang and Wang, 2025"),
    "ssl_alm": Entry("ssl_alm.SslAlm", "authors' code: humancompatible/train"),
    "nupi": Entry("nupi.Nupi", "authors' code: cooper-org/cooper"),
    "sqp_al": Entry("sqp_al.SqpAl", "authors' code: arXiv:2102.05320", _FULL_RANK + _VALUES + "; repeatable samples"),
    "trust_region": Entry("trust_region.TrustRegion", "authors' code: arXiv:2211.15943"),
    "adswitch": Entry("adswitch.Adswitch", "reconstructed: arXiv:2510.16390"),
    "slsqp": Entry("scipy_baselines.Slsqp", "SciPy", _FULL_RANK + _VALUES),
    "trust_constr": Entry("scipy_baselines.TrustConstr", "SciPy", "equalities of any rank" + _VALUES),
    "auto": Entry("auto.Auto", "ours"),
}


def method_class(name: str) -> type[Method]:
    if name.lower() not in METHODS:
        raise InputError(f"There is no method {name!r}. {suggest(name, METHODS)}")
    module, _, cls = METHODS[name.lower()].path.partition(".")
    found: type[Method] = getattr(importlib.import_module(f"itsqp_exp.solvers.{module}"), cls)
    return found


def algorithm_of(method: Method) -> str:
    """What a started method runs: the algorithm that it has chosen, or else its own name."""
    cls = type(method)
    path = f"{cls.__module__.removeprefix('itsqp_exp.solvers.')}.{cls.__name__}"
    names = (name for name, entry in METHODS.items() if entry.path == path)
    return method.algorithm_name() or next(names, cls.__name__)


def takers_of_limits() -> list[str]:
    """The names of the methods that take bounds and inequalities."""
    return [name for name in METHODS if takes_limits(method_class(name))]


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
