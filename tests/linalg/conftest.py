"""`probe` runs the solves of a Jacobian in each storage."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from itsqp_exp.errors import inexact_reports
from itsqp_exp.linalg.compiled import structure
from itsqp_exp.linalg.compiled.structure import structure_of
from itsqp_exp.linalg.jacobians import matrices
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import link
from itsqp_exp.native.record import Record
from tests.linalg.helpers import dense

KINDS = ["compiled", "looped", "dense", "sparse", "operator"]


class Probe(Record):
    def __init__(self, J, g, c):
        self.J, self.g, self.c = J, g.copy(), c.copy()
        self.Pg, self.v, self.y, self.rank = np.zeros(J.n), np.zeros(J.n), np.zeros(J.m), 0

    def advance(self, stop):
        self.J.project(self.g, self.Pg)
        self.J.least_squares(self.c, self.v)
        self.J.multipliers(self.g, self.y)
        self.rank = self.J.rank()
        return False


@pytest.fixture(params=KINDS)
def probe(request, monkeypatch):
    monkeypatch.setattr(matrices, "SMALL", 0)
    if request.param == "looped":
        monkeypatch.setattr(structure, "MAX_WRITTEN_ENTRIES", -1)
        monkeypatch.setattr(structure, "_STRUCTURES", {})
        monkeypatch.setattr(structure, "cached", lambda kind, key, build: build())

    def run(A, g, c, pattern=None):
        if request.param not in ("compiled", "looped"):
            result = Probe(
                dense({"dense": np.array, "sparse": sparse.csr_array, "operator": aslinearoperator}[request.param](A)),
                g,
                c,
            )
            with inexact_reports(run.reports):
                result.advance(0)
            return result
        pattern = np.ones(A.shape, bool) if pattern is None else pattern
        result = Probe(PatternJacobian(structure_of(sparse.csr_array(pattern * 1.0))), g, c)
        result.J.values[:] = A[pattern]
        image = Image(result)
        link(image)(0)
        image.read_back()
        return result

    run.kind, run.reports = request.param, []
    return run
