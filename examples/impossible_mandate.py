"""A mandate that cannot be met: which of its rules clash, and how many holdings would do?"""

import market
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint, find_conflict

HOLDINGS, CAP, LEAST_PER_SECTOR, MOST_PER_SECTOR = 3, 0.4, 0.05, 0.45


def build_model():
    mean, covariance = market.annual_moments()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(market.STOCKS, bounds=(0, CAP))
    m.risk = pyo.Objective(expr=sum(covariance[i][j] * m.x[i] * m.x[j] for i in m.x for j in m.x))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=sum(mean[i] * m.x[i] for i in m.x) >= mean.mean())
    weights = {name: sum(m.x[i] for i in stocks) for name, stocks in market.SECTORS.items()}
    m.floor = pyo.Constraint(list(weights), rule=lambda m, s: weights[s] >= LEAST_PER_SECTOR)
    m.ceiling = pyo.Constraint(list(weights), rule=lambda m, s: weights[s] <= MOST_PER_SECTOR)
    m.kappa = pyo.Param(initialize=HOLDINGS, mutable=True)
    m.holdings = CardinalityConstraint(m.x, m.kappa)
    return m


def main():
    m, solver = build_model(), pyo.SolverFactory("cc_salm")
    print(solver.solve(m).solver.termination_condition)
    conflict = find_conflict(m)
    print(conflict)

    m.kappa = HOLDINGS + 1
    pyo.assert_optimal_termination(solver.solve(m))
    print(f"With {m.kappa.value} holdings:", *(x.index() for x in m.holdings.support()))
    return m, conflict


if __name__ == "__main__":
    main()
