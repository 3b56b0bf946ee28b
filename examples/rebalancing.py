"""Bring a portfolio that has drifted back towards equal weights, in at most four trades."""

import pyomo.environ as pyo
from market import STOCKS, annual_moments, weekly_returns

from pyomo_cc import CardinalityConstraint

TRADES = 4


def drifted_weights():
    """What equal weights have become after three years without a trade."""
    growth = (1 + weekly_returns()).prod()
    return growth / growth.sum()


def main():
    held = drifted_weights()
    _, covariance = annual_moments()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(STOCKS, bounds=(0, 1), initialize=held.to_dict())
    active = {i: m.x[i] - 1 / len(STOCKS) for i in STOCKS}
    m.tracking = pyo.Objective(
        expr=sum(covariance.at[i, j] * active[i] * active[j] for i in STOCKS for j in STOCKS)
    )
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.trades = CardinalityConstraint({i: m.x[i] - held[i] for i in STOCKS}, TRADES)

    before = m.tracking() ** 0.5
    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for i in STOCKS:
        if abs(m.x[i].value - held[i]) > 1e-9:
            print(f"{i:9} {held[i]:.2%} -> {m.x[i].value:.2%}")
    print(f"Tracking error {before:.3%} -> {m.tracking() ** 0.5:.3%}")
    return m


if __name__ == "__main__":
    main()
