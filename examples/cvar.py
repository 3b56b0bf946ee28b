"""Four stocks with the least conditional value at risk: the mean loss in the worst weeks.

Rockafellar and Uryasev's formulation makes this a linear program, apart from the limit.
"""

import pyomo.environ as pyo
from market import STOCKS, weekly_returns

from pyomo_cc import CardinalityConstraint

HOLDINGS = 4
WEEKS, TAIL = 100, 0.1
WEEKLY_TARGET = 0.002


def build_model():
    returns = weekly_returns(WEEKS)
    mean = returns.mean()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(STOCKS, bounds=(0, 1))
    m.value_at_risk = pyo.Var()
    m.excess = pyo.Var(range(WEEKS), within=pyo.NonNegativeReals)
    m.cvar = pyo.Objective(expr=m.value_at_risk + sum(m.excess.values()) / (TAIL * WEEKS))

    @m.Constraint(range(WEEKS))
    def tail(m, week):
        loss = -sum(returns.at[week, i] * m.x[i] for i in STOCKS)
        return m.excess[week] >= loss - m.value_at_risk

    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=sum(mean[i] * m.x[i] for i in STOCKS) >= WEEKLY_TARGET)
    m.holdings = CardinalityConstraint(m.x, HOLDINGS)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for x in m.holdings.support():
        print(f"{x.index():9} {x.value:6.1%}")
    print(f"Mean loss in the worst {TAIL:.0%} of weeks: {m.cvar():.3%}")
    return m


if __name__ == "__main__":
    main()
