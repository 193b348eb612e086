"""Stochastic AC optimal power flow on PYPOWER's IEEE cases.

Power balance is always a constraint. With `limits="constraints"`, so are the operating limits on voltage, on real and
reactive generation and on the lines' flows. With "penalties", the first three are quadratic penalties, so they can be
exceeded a little, and line limits are left out.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from itsqp_exp.applications import optional_module
from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import checked
from itsqp_exp.problems.graphs import from_casadi
from itsqp_exp.problems.limits import Limits
from itsqp_exp.problems.problem import Problem

CASES = (14, 118)  # Those of `problems` by default. Their lines are rated far above any flow.
ALL_CASES = (14, 30, 118)
Form = Literal["penalties", "constraints"]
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


def _parts(x: Any, case: dict[str, Any]) -> tuple[list[Any], Any, Any, Any]:
    """All angles, the voltages, and the real and reactive generation."""
    B, buses, count = optional_module("pypower.idx_bus"), len(case["bus"]), len(case["gen"])
    free, voltage, real, reactive = casadi.vertsplit(x, np.cumsum([0, buses - 1, buses, count, count]).tolist())
    angle = casadi.vertsplit(free)
    angle.insert(int(np.argmax(case["bus"][:, B.BUS_TYPE] == B.REF)), 0.0)
    return angle, voltage, real, reactive


def _add_flows(P: Any, Q: Any, admittance: Any, at: Sequence[int], angle: list[Any], voltage: Any) -> None:
    """Add to each row the power that leaves the bus `at[row]`, whose current is that row of `admittance` times V."""
    entries = sparse.coo_array(admittance)
    for row, j, y in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True):
        i = at[row]
        cosine, sine = casadi.cos(angle[i] - angle[j]), casadi.sin(angle[i] - angle[j])
        P[row] += voltage[i] * voltage[j] * (y.real * cosine + y.imag * sine)
        Q[row] += voltage[i] * voltage[j] * (y.real * sine - y.imag * cosine)


def _admittances(case: dict[str, Any]) -> Any:
    """Those of the buses, of the lines' first ends and of their second ends."""
    return optional_module("pypower.makeYbus").makeYbus(case["baseMVA"], case["bus"], case["branch"])


def network(buses: int) -> Network:
    if buses not in ALL_CASES:
        raise InputError(f"There is no case with {buses} buses; choose from {ALL_CASES}.")
    raw = getattr(optional_module(f"pypower.case{buses}"), f"case{buses}")()
    case = optional_module("pypower.ext2int").ext2int(raw)
    base, bus, gen = case["baseMVA"], case["bus"], case["gen"]
    B, G = optional_module("pypower.idx_bus"), optional_module("pypower.idx_gen")

    x = casadi.SX.sym("x", 2 * buses - 1 + 2 * len(gen))
    angle, voltage, real, reactive = _parts(x, case)
    P, Q = casadi.SX(bus[:, B.PD] / base), casadi.SX(bus[:, B.QD] / base)
    _add_flows(P, Q, _admittances(case)[0], range(buses), angle, voltage)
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


def operating_limits(grid: Network) -> tuple[Any, Limits]:
    """The constraints, and the bounds on them and on x.

    The power balance comes first. Then come the squared apparent flows into each rated line, at its first end and
    at its second.
    """
    B, G, L = (optional_module(f"pypower.idx_{table}") for table in ("bus", "gen", "brch"))
    base, bus, gen, branch = (grid.case[key] for key in ("baseMVA", "bus", "gen", "branch"))
    angle, voltage, _, _ = _parts(grid.x, grid.case)
    rated = np.flatnonzero(branch[:, L.RATE_A])  # A rating of 0 stands for none.
    admittance = sparse.vstack([sparse.csr_array(end)[rated] for end in _admittances(grid.case)[1:]])
    ends = np.append(branch[rated, L.F_BUS], branch[rated, L.T_BUS]).astype(int).tolist()
    P, Q = casadi.SX.zeros(len(ends)), casadi.SX.zeros(len(ends))
    _add_flows(P, Q, admittance, ends, angle, voltage)

    angles, balanced = np.full(len(bus) - 1, np.inf), np.zeros(grid.balance.numel())
    return casadi.vertcat(grid.balance, P**2 + Q**2), Limits(
        x_lower=np.concatenate([-angles, bus[:, B.VMIN], gen[:, G.PMIN] / base, gen[:, G.QMIN] / base]),
        x_upper=np.concatenate([angles, bus[:, B.VMAX], gen[:, G.PMAX] / base, gen[:, G.QMAX] / base]),
        c_lower=np.append(balanced, np.full(len(ends), -np.inf)),
        c_upper=np.append(balanced, np.tile((branch[rated, L.RATE_A] / base) ** 2, 2)),
    )


def prices(w: Any) -> Any:
    """Log-normal factors of mean 1 on the generators' costs, from standard normal w."""
    return (np.exp if isinstance(w, np.ndarray) else casadi.exp)(PRICE_DEVIATION * w - PRICE_DEVIATION**2 / 2)


def power_flow(buses: int = 14, limits: Form = "penalties") -> Problem:
    """The expected cost of generation, in thousands of dollars an hour. Line limits bind with 30 buses."""
    form, grid = checked("limits", limits, Form), network(buses)
    w = casadi.SX.sym("w", grid.costs.numel())
    sampled, expected = casadi.dot(prices(w), grid.costs), casadi.sum1(grid.costs)
    if form == "penalties":
        name = f"power_flow_{buses}"
        return from_casadi(name, grid.x, sampled + grid.penalty, grid.balance, grid.x0, w, expected + grid.penalty)
    constraints, bounds = operating_limits(grid)
    return from_casadi(
        f"power_flow_limits_{buses}", grid.x, sampled, constraints, grid.x0, w, expected, **bounds._asdict()
    )


def problems(buses: Sequence[int] = CASES, limits: Form = "penalties") -> list[Problem]:
    return [power_flow(count, limits) for count in buses]


def problems_with_limits(buses: Sequence[int] = ALL_CASES) -> list[Problem]:
    return problems(buses, "constraints")
