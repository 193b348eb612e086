"""Stochastic AC optimal power flow on PYPOWER's IEEE cases.

Power balance is a hard constraint. The operating limits on voltage and on real and reactive
generation are quadratic penalties, so they can be exceeded a little; line limits are left out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from itsqp_exp.applications import optional_module
from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.graphs import from_casadi
from itsqp_exp.problems.problem import Problem

CASES = (14, 118)
PRICE_DEVIATION = 0.1
DOLLARS = 1_000.0  # The objective's unit, per hour.
POWER_PENALTY, VOLTAGE_PENALTY = 100.0, 1_000.0


class Network(NamedTuple):
    """x is (angles but the reference's, voltages, real generation, reactive generation), per unit."""

    case: dict[str, Any]
    x: Any
    x0: Vector
    costs: Any  # Each generator's, at its mean price.
    penalty: Any
    balance: Any

    def operating_point(self, x: Vector) -> tuple[Any, Any]:
        """The complex voltages, and the generators' complex power in MVA."""
        bus, count = self.case["bus"], len(self.case["gen"])
        angles, voltages, real, reactive = np.split(x, np.cumsum([len(bus) - 1, len(bus), count]))
        angles = np.insert(angles, np.argmax(bus[:, 1] == 3), 0.0)
        return voltages * np.exp(1j * angles), self.case["baseMVA"] * (real + 1j * reactive)


def _excess(value: Any, low: Vector, high: Vector) -> Any:
    return casadi.sumsqr(casadi.fmax(0, value - high) + casadi.fmax(0, low - value))


def network(buses: int) -> Network:
    if buses not in CASES:
        raise InputError(f"There is no case with {buses} buses; choose from {CASES}.")
    raw = getattr(optional_module(f"pypower.case{buses}"), f"case{buses}")()
    case = optional_module("pypower.ext2int").ext2int(raw)
    base, bus, gen = case["baseMVA"], case["bus"], case["gen"]
    B, G = optional_module("pypower.idx_bus"), optional_module("pypower.idx_gen")
    admittance = sparse.coo_array(optional_module("pypower.makeYbus").makeYbus(base, bus, case["branch"])[0])

    x = casadi.SX.sym("x", 2 * buses - 1 + 2 * len(gen))
    free, voltage, real, reactive = casadi.vertsplit(x, np.cumsum([0, buses - 1, buses, len(gen), len(gen)]).tolist())
    angle = casadi.vertsplit(free)
    angle.insert(int(np.argmax(bus[:, B.BUS_TYPE] == B.REF)), 0.0)
    P, Q = casadi.SX(bus[:, B.PD] / base), casadi.SX(bus[:, B.QD] / base)
    for i, j, y in zip(admittance.row.tolist(), admittance.col.tolist(), admittance.data.tolist(), strict=True):
        cosine, sine = casadi.cos(angle[i] - angle[j]), casadi.sin(angle[i] - angle[j])
        P[i] += voltage[i] * voltage[j] * (y.real * cosine + y.imag * sine)
        Q[i] += voltage[i] * voltage[j] * (y.real * sine - y.imag * cosine)
    for k, i in enumerate(gen[:, G.GEN_BUS].astype(int).tolist()):
        P[i] -= real[k]
        Q[i] -= reactive[k]

    quadratic, linear, constant = case["gencost"][:, 4:7].T
    costs = ((base * real * quadratic + linear) * base * real + constant) / DOLLARS
    limits = gen / base
    powers = _excess(real, limits[:, G.PMIN], limits[:, G.PMAX]) + _excess(
        reactive, limits[:, G.QMIN], limits[:, G.QMAX]
    )
    penalty = POWER_PENALTY * powers + VOLTAGE_PENALTY * _excess(voltage, bus[:, B.VMIN], bus[:, B.VMAX])
    x0 = np.concatenate([np.zeros(buses - 1), np.ones(buses), limits[:, G.PG], limits[:, G.QG]])
    return Network(case, x, x0, costs, penalty, casadi.vertcat(P, Q))


def prices(w: Any) -> Any:
    """Log-normal factors of mean 1 on the generators' costs, from standard normal w."""
    return (np.exp if isinstance(w, np.ndarray) else casadi.exp)(PRICE_DEVIATION * w - PRICE_DEVIATION**2 / 2)


def power_flow(buses: int = 14) -> Problem:
    grid = network(buses)
    w = casadi.SX.sym("w", grid.costs.numel())
    sampled, expected = casadi.dot(prices(w), grid.costs) + grid.penalty, casadi.sum1(grid.costs) + grid.penalty
    return from_casadi(f"power_flow_{buses}", grid.x, sampled, grid.balance, grid.x0, w, expected)


def problems(buses: Sequence[int] = CASES) -> list[Problem]:
    return [power_flow(count) for count in buses]
