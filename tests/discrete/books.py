"""A long-short book to rebalance, as arrays: for cc_salm as typed, and for SCIP with binaries."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pyscipopt

from pyomo_cc import CardinalityConstraint


class Book(NamedTuple):
    """Holdings are in lots, each worth its share `lots` of the capital."""

    risk: np.ndarray
    means: np.ndarray
    lots: np.ndarray
    held: np.ndarray
    fee: float
    spread: float = 0.001
    turnover: float = 0.3
    gross: float = 1.0
    net: float = 0.02
    shorts: int = 2
    most_lots: int = 30
    whole: bool = True


def drawn(size, seed, **changes):
    rng = np.random.default_rng(seed)
    loadings = 0.15 * np.c_[rng.uniform(0.5, 1.5, size), rng.normal(0, 0.5, (size, 3))]
    risk = 3 * (loadings @ loadings.T + np.diag(rng.uniform(0.08, 0.22, size) ** 2))
    held = rng.permutation(np.r_[9, -12, 4, np.zeros(size - 3)])
    means, lots = rng.uniform(0.03, 0.2, size), rng.uniform(0.004, 0.016, size)
    return Book(risk, means, lots, held, 10 ** rng.uniform(-4, -3))._replace(**changes)


def typed(book, unit=1.0):
    m, names = pyo.ConcreteModel(), range(len(book.held))
    domain = pyo.Integers if book.whole else pyo.Reals
    m.x, m.trades = (
        pyo.Var(names, domain=domain, bounds=(-book.most_lots, book.most_lots)),
        pyo.Var(),
    )
    x = np.array(list(m.x.values()))
    worth, turnover = book.lots * x, book.lots @ [abs(trade) for trade in x - book.held]
    cost = worth @ book.risk @ worth - book.means @ worth + book.spread * turnover
    m.objective = pyo.Objective(expr=unit * (cost + book.fee * m.trades))
    m.turnover = pyo.Constraint(expr=turnover <= book.turnover)
    m.gross = pyo.Constraint(expr=sum(map(abs, worth)) <= book.gross)
    m.net = pyo.Constraint(expr=abs(sum(worth)) <= book.net)
    m.orders = CardinalityConstraint(x - book.held, m.trades)
    m.shorts = CardinalityConstraint([pyo.Expr_if(v <= 0, -v, 0) for v in x], book.shorts)
    return m


def least_cost(book):
    """SCIP chooses the lots. Its tolerances are absolute, so it works in basis points."""
    scip, most = pyscipopt.Model(), book.most_lots
    scip.hideOutput()
    scip.setParam("numerics/feastol", 1e-8)
    x, traded, sizes, orders, shorts = (
        np.array([scip.addVar(vtype=kind, lb=lower, ub=upper) for _ in book.held])
        for kind, lower, upper in (
            ("I" if book.whole else "C", -most, most),
            *[("C", 0, 2 * most)] * 2,
            *[("B", 0, 1)] * 2,
        )
    )
    for i, held in enumerate(book.held):
        for sign in (-1, 1):
            scip.addCons(traded[i] >= sign * (x[i] - held))
            scip.addCons(sizes[i] >= sign * x[i])
        scip.addCons(traded[i] <= 2 * most * orders[i])
        scip.addCons(x[i] >= -most * shorts[i])
    worth, risk = book.lots * x, scip.addVar()
    scip.addCons(book.lots @ traded <= book.turnover)
    scip.addCons(book.lots @ sizes <= book.gross)
    scip.addCons(-book.net <= (worth.sum() <= book.net))
    scip.addCons(shorts.sum() <= book.shorts)
    scip.addCons(risk >= 1e4 * (worth @ book.risk @ worth))
    costs = book.spread * (book.lots @ traded) + book.fee * orders.sum() - book.means @ worth
    scip.setObjective(risk + 1e4 * costs)
    scip.optimize()
    assert scip.getStatus() == "optimal"
    return scip.getObjVal() / 1e4
