"""Problems from Fortran CUTEst, through pycutest. They run uncompiled, on its callables."""

import contextlib
import importlib
import io
import os
import shutil
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest, write_atomically
from itsqp_exp.native.cache import cache_folder
from itsqp_exp.native.record import Vector
from itsqp_exp.problems import catalogue, graphs, sif
from itsqp_exp.problems.catalogue import Name
from itsqp_exp.problems.limits import Limits
from itsqp_exp.problems.problem import Problem, repeat_last_constraint

GUIDE = "https://jfowkes.github.io/pycutest/_build/html/install.html"


@cache
def _pycutest() -> Any:
    if "PYCUTEST_CACHE" not in os.environ:
        os.environ["PYCUTEST_CACHE"] = str(cache_folder("pycutest"))
    try:
        return importlib.import_module("pycutest")
    except (ImportError, RuntimeError) as error:
        missing = isinstance(error, ModuleNotFoundError)
        cause = "the package pycutest; install the extra `pycutest`" if missing else f"Fortran CUTEst: {error}"
        raise InputError(f"backend=pycutest needs {cause.rstrip('.?')}. Installation guide: {GUIDE}") from error


def _sif_folder() -> Path:
    return Path(_pycutest().system_paths.get_mastsif_path())


def _sif_file(name: Name) -> Path:
    # pycutest reports a missing file as an undefined symbol, so look first.
    for stem in (catalogue.sif_name(name.base), name.base):
        if (path := _sif_folder() / f"{stem}.SIF").is_file():
            return path
    raise InputError(f"There is no SIF file for {name.base} in {_sif_folder()}; check MASTSIF.")


@cache
def _import(name: Name) -> Any:
    """pycutest's object, built under a lock. Only an entry with our seal counts as built."""
    pycutest, file = _pycutest(), _sif_file(name)
    parameters = {key: int(value) if value.is_integer() else value for key, value in name.parameters} or None
    # A destination of its own for each size, since building one size deletes the default one.
    destination = f"itsqp_{digest(file.read_bytes(), name.parameters)}"
    home = Path(os.environ["PYCUTEST_CACHE"])
    seal = home / f"{destination}.built"
    with FileLock(home / "itsqp.lock"):
        entry = Path(pycutest.build_interface.get_problem_directory(destination, parameters))

        def checksum() -> bytes:
            return digest(
                *(part.read_bytes() for part in sorted([*entry.glob("*.so"), *entry.glob("OUTSDIF.d")]))
            ).encode()

        if not seal.exists() or seal.read_bytes() != checksum():
            shutil.rmtree(entry, ignore_errors=True)
        importlib.invalidate_caches()
        try:
            with contextlib.chdir(Path.cwd()), contextlib.redirect_stdout(io.StringIO()):
                problem = pycutest.import_problem(file.stem, destination, parameters, drop_fixed_variables=False)
        except (ImportError, RuntimeError, OSError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"CUTEst cannot build {name} ({cause}). Check its parameters, and gfortran: {GUIDE}"
            ) from error
        write_atomically(seal, checksum())
    return problem


def load(text: str, redundant: bool = False) -> Problem:
    """The named problem, less its fixed variables, in CUTEst's order."""
    name = catalogue.parse_name(text, tuple(path.stem for path in _sif_folder().glob("*.SIF")))
    original = _import(name)
    sides = (original.cl, original.cu) if original.m else (np.zeros(0), np.zeros(0))
    reduced = sif.reduce(name, original.x0, Limits(original.bl, original.bu, *sides))
    free, whole = reduced.free, reduced.whole

    def jacobian(x: Vector) -> Any:
        if original.m == 0:
            return np.zeros((0, len(x)))
        if original.m * int(free.sum()) <= graphs.MAX_DENSE_ENTRIES:
            return original.cons(whole(x), gradient=True)[1][:, free]
        return original.scons(whole(x), gradient=True)[1].tocsr()[:, free]

    problem = Problem(
        str(name),
        reduced.x0,
        lambda x: original.cons(whole(x)) - reduced.shift if original.m else np.zeros(0),
        jacobian,
        gradient=lambda x: original.obj(whole(x), gradient=True)[1][free],
        objective=lambda x: float(original.obj(whole(x))),
        definition=digest("pycutest", _sif_file(name).read_bytes(), name.parameters),
        **reduced.limits.arguments(),
    )
    return repeat_last_constraint(problem) if redundant else problem
