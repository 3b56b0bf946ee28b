"""The four stocks with the highest Sharpe ratio, with the ratio written as it is defined."""

import pyomo.environ as pyo
from market import STOCKS, annual_moments

from pyomo_cc import CardinalityConstraint

HOLDINGS = 4
RISK_FREE = 0.03


def main():
    mean, covariance = annual_moments()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(STOCKS, bounds=(0, 1))
    m.gain = pyo.Expression(expr=sum(mean[i] * m.x[i] for i in STOCKS))
    m.volatility = pyo.Expression(
        expr=pyo.sqrt(sum(covariance.at[i, j] * m.x[i] * m.x[j] for i in STOCKS for j in STOCKS))
    )
    m.sharpe = pyo.Objective(expr=(m.gain - RISK_FREE) / m.volatility, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.holdings = CardinalityConstraint(m.x, HOLDINGS)

    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for x in m.holdings.support():
        print(f"{x.index():9} {x.value:6.1%}")
    print(f"Return {m.gain():.1%}, volatility {m.volatility():.1%}, Sharpe ratio {m.sharpe():.3f}")
    return m


if __name__ == "__main__":
    main()
