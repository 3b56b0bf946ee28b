"""The efficient frontier with at most five stocks, two per sector, and a buy-in of 10%."""

import pyomo.environ as pyo
from market import SECTORS, STOCKS, annual_moments
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pyomo_cc import CardinalityConstraint

HOLDINGS, PER_SECTOR = 5, 2
BUY_IN, CAP = 0.1, 0.35
TARGETS = [0.08, 0.10, 0.12, 0.14, 0.16]
PICTURE = "portfolio_frontier.png"


def build_model():
    mean, covariance = annual_moments()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(STOCKS, bounds=(0, CAP))
    m.target = pyo.Param(initialize=0, mutable=True)
    m.variance = pyo.Objective(
        expr=sum(covariance.at[i, j] * m.x[i] * m.x[j] for i in STOCKS for j in STOCKS)
    )
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=sum(mean[i] * m.x[i] for i in STOCKS) >= m.target)
    m.holdings = CardinalityConstraint(m.x, HOLDINGS, min_magnitude=BUY_IN)

    @m.CardinalityConstraint(list(SECTORS))
    def per_sector(m, sector):
        return [m.x[i] for i in SECTORS[sector]], PER_SECTOR

    return m


def frontier(m):
    """The least volatility for each target return."""
    volatilities = []
    for target in TARGETS:
        m.target = target
        pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m))
        volatilities.append(m.variance() ** 0.5)
        held = " ".join(x.index() for x in m.holdings.support())
        print(f"  return {target:3.0%}, volatility {volatilities[-1]:.2%}: {held}")
    return volatilities


def main():
    m = build_model()
    print("With the limits")
    limited = frontier(m)

    m.holdings.deactivate()
    m.per_sector.deactivate()
    print("Without them")
    unlimited = frontier(m)

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(unlimited, TARGETS, ".--", color="grey", label="any number of stocks")
    label = f"at most {HOLDINGS} stocks, {PER_SECTOR} per sector, each at least {BUY_IN:.0%}"
    axes.plot(limited, TARGETS, "o-", label=label)
    axes.set(xlabel="annual volatility", ylabel="required annual return")
    axes.locator_params(nbins=5, steps=[1, 2, 10])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="lower right")
    figure.savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return limited, unlimited


if __name__ == "__main__":
    main()
