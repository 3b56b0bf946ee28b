"""Rebalance a long-short book in round lots, with a fee per trade and a cap on turnover."""

import numpy as np
import pyomo.environ as pyo
from market import STOCKS, annual_moments

from pyomo_cc import CardinalityConstraint

CAPITAL, RISK_AVERSION = 1_000_000, 3
FEE, SPREAD = 250, 0.001
MOST_TURNOVER, MOST_GROSS, MOST_NET, MOST_SHORTS = 0.3, 1.0, 0.02, 4
MOST_LOTS = 30
PRICES = np.random.default_rng(1).uniform(40, 160, len(STOCKS)).round(2)
LOT_VALUES = dict(zip(STOCKS, (100 * PRICES).tolist(), strict=True))
HELD = dict.fromkeys(STOCKS, 0) | {"energy1": 9, "finance2": -12, "health3": 11, "tech4": -8}


def main():
    mean, covariance = annual_moments()

    m = pyo.ConcreteModel()
    m.lots = pyo.Var(STOCKS, domain=pyo.Integers, bounds=(-MOST_LOTS, MOST_LOTS))
    m.trades = pyo.Var()
    value = {i: LOT_VALUES[i] * m.lots[i] for i in STOCKS}
    turnover = sum(LOT_VALUES[i] * abs(m.lots[i] - HELD[i]) for i in STOCKS)
    variance = sum(covariance.at[i, j] * value[i] * value[j] for i in STOCKS for j in STOCKS)
    gain = sum(mean[i] * value[i] for i in STOCKS) - RISK_AVERSION * variance / CAPITAL
    m.utility = pyo.Objective(expr=gain - SPREAD * turnover - FEE * m.trades, sense=pyo.maximize)

    m.turnover = pyo.Constraint(expr=turnover <= MOST_TURNOVER * CAPITAL)
    m.gross = pyo.Constraint(expr=sum(abs(v) for v in value.values()) <= MOST_GROSS * CAPITAL)
    m.neutral = pyo.Constraint(expr=abs(sum(value.values())) <= MOST_NET * CAPITAL)
    m.orders = CardinalityConstraint({i: m.lots[i] - HELD[i] for i in STOCKS}, m.trades)
    m.shorts = CardinalityConstraint([(abs(x) - x) / 2 for x in m.lots.values()], MOST_SHORTS)

    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for i in STOCKS:
        if m.lots[i].value != HELD[i]:
            print(f"{i:9} {HELD[i]:4} -> {m.lots[i].value:4.0f} lots")
    print(f"Utility {m.utility():,.0f}, after {FEE * m.trades.value:,.0f} in fees")
    print(f"No book is better than {results.problem.upper_bound:,.0f}")
    return m


if __name__ == "__main__":
    main()
