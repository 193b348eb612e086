"""The ingredients of the Newton search that an ablation can leave out."""

from typing import Literal

from itsqp_exp.native.record import Record

Part = Literal["nothing", "units", "surveys", "secants", "doubt", "pool", "margins"]


class Parts(Record):
    def __init__(self, without: Part = "nothing") -> None:
        self.units, self.surveys, self.secants = without != "units", without != "surveys", without != "secants"
        self.doubt, self.pool, self.margins = without != "doubt", without != "pool", without != "margins"
