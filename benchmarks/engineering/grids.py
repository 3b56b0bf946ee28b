"""Capacitor placement: AC optimal power flow on a MATPOWER case, with few capacitors."""

import cmath
import math
import re
from pathlib import Path

import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint

BASE_MVA = 100.0
LOAD_BUS, REFERENCE_BUS = 1, 3
LARGEST_CAPACITOR = 0.5

Table = list[list[float]]


def read_table(text: str, name: str) -> Table:
    found = re.search(rf"mpc\.{name} = \[\n(.*?)\];", text, re.S)
    if found is None:
        raise ValueError(f"The case has no table '{name}'. Give a file in MATPOWER's format.")
    rows = (line.partition("%")[0].replace(";", "").split() for line in found[1].splitlines())
    return [[float(cell) for cell in row] for row in rows if row]


def capacitors(file: Path, kappa: int) -> pyo.ConcreteModel:
    """From a flat start. The columns of the tables are those of MATPOWER's manual."""
    text = file.read_text()
    bus, gen, cost, branch = (read_table(text, n) for n in ("bus", "gen", "gencost", "branch"))
    plants = [(row, prices) for row, prices in zip(gen, cost, strict=True) if row[7] > 0]
    branch = [row for row in branch if row[10] > 0]
    buses = {int(row[0]): row for row in bus}

    m = pyo.ConcreteModel()
    m.v = pyo.Var(list(buses), bounds=lambda _, i: (buses[i][12], buses[i][11]), initialize=1)
    m.angle = pyo.Var(list(buses), initialize=0)
    m.angle[next(i for i in buses if buses[i][1] == REFERENCE_BUS)].fix(0)
    m.pg, m.qg = pyo.Var(range(len(plants))), pyo.Var(range(len(plants)))
    m.p, m.q = (pyo.Var(range(len(branch)), [0, 1], initialize=0) for _ in range(2))
    loads = [i for i in buses if buses[i][1] == LOAD_BUS]
    m.capacitor = pyo.Var(loads, bounds=(0, LARGEST_CAPACITOR), initialize=0)

    real = {i: -(row[2] + row[4] * m.v[i] ** 2) / BASE_MVA for i, row in buses.items()}
    reactive = {i: -(row[3] - row[5] * m.v[i] ** 2) / BASE_MVA for i, row in buses.items()}
    for g, (row, _) in enumerate(plants):
        for output, balance, low, high in ((m.pg[g], real, 9, 8), (m.qg[g], reactive, 4, 3)):
            output.bounds = row[low] / BASE_MVA, row[high] / BASE_MVA
            output.value = sum(output.bounds) / 2
            balance[int(row[0])] += output
    for i in loads:
        reactive[i] += m.capacitor[i] * m.v[i] ** 2

    m.laws = pyo.ConstraintList()
    for k, row in enumerate(branch):
        for end, (i, j, own, mutual) in enumerate(_admittances(row)):
            p, q, both = m.p[k, end], m.q[k, end], m.v[i] * m.v[j]
            cos, sin = pyo.cos(m.angle[i] - m.angle[j]), pyo.sin(m.angle[i] - m.angle[j])
            m.laws.add(p == own.real * m.v[i] ** 2 + both * (mutual.real * cos + mutual.imag * sin))
            m.laws.add(q == both * (mutual.real * sin - mutual.imag * cos) - own.imag * m.v[i] ** 2)
            m.laws.add(p**2 + q**2 <= (row[5] / BASE_MVA) ** 2)
            real[i] -= p
            reactive[i] -= q
    for balance in (*real.values(), *reactive.values()):
        m.laws.add(balance == 0)
    outputs = ((BASE_MVA * m.pg[g], prices) for g, (_, prices) in enumerate(plants))
    m.objective = pyo.Objective(expr=sum(c[4] * p**2 + c[5] * p + c[6] for p, c in outputs))
    m.limit = CardinalityConstraint(m.capacitor, kappa)
    return m


def _admittances(branch: list[float]) -> list[tuple[int, int, complex, complex]]:
    """For each end of a line: its bus, the other bus, and the admittances to both."""
    first, second, series = int(branch[0]), int(branch[1]), 1 / complex(branch[2], branch[3])
    tap, own = cmath.rect(branch[8] or 1, math.radians(branch[9])), series + 0.5j * branch[4]
    return [
        (first, second, own / abs(tap) ** 2, -series / tap.conjugate()),
        (second, first, own, -series / tap),
    ]
