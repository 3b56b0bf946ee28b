"""The simulated market that the portfolio examples share. Put your own returns in its place."""

import numpy as np
import pandas as pd

WEEKS_PER_YEAR = 52
SECTORS = {
    sector: [f"{sector}{number}" for number in range(1, 6)]
    for sector in ("energy", "finance", "health", "tech")
}
STOCKS = [stock for stocks in SECTORS.values() for stock in stocks]


def weekly_returns(weeks=156, seed=0):
    """A row per week and a column per stock, driven by the market, the sector and noise."""
    rng = np.random.default_rng(seed)
    market = rng.normal(0, 0.018, weeks)
    columns = {}
    for stocks in SECTORS.values():
        sector = rng.normal(0, 0.012, weeks)
        for stock in stocks:
            beta = rng.uniform(0.5, 1.5)
            shocks = beta * market + sector + rng.normal(0, rng.uniform(0.01, 0.03), weeks)
            # Centred, since over so few weeks the luck of the draw would swamp the drift.
            columns[stock] = shocks - shocks.mean() + beta * rng.uniform(0.001, 0.003)
    return pd.DataFrame(columns)


def annual_moments():
    """The mean returns and their covariance."""
    returns = weekly_returns()
    return WEEKS_PER_YEAR * returns.mean(), WEEKS_PER_YEAR * returns.cov()
