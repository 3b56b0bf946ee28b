"""What a user would do by hand: add the best capacitor in turn, then swap, with plain Ipopt."""

import math
from functools import cache

import numpy as np
import pyomo.environ as pyo

from benchmarks.engineering.plain import PlainIpopt

# Of the sites whose prices are the highest, so many are solved for each place.
SHORTLIST = 12


def greedy_costs(model: pyo.ConcreteModel, kappas: list[int]) -> dict[int, float]:
    """By kappa, and at zero the cost with no capacitor."""
    ipopt = PlainIpopt(model)
    problem = ipopt.problem

    @cache
    def solved(sites: frozenset[int]) -> tuple[float, list[int]]:
        closed = problem.counted.copy()
        closed[list(sites)] = False
        answer = ipopt.solve(np.where(closed, 0.0, problem.upper))
        if not ipopt.solver.stats()["success"]:
            return math.inf, []
        prices = answer["lam_x"].full().ravel()
        order = np.argsort(np.where(closed, -prices, np.inf))
        return float(answer["f"]), order[: min(SHORTLIST, closed.sum())].tolist()

    def cost(sites: frozenset[int]) -> float:
        return solved(sites)[0]

    def with_best_addition(sites: frozenset[int]) -> frozenset[int]:
        return min((sites | {site} for site in solved(sites)[1]), key=cost, default=sites)

    chosen: frozenset[int] = frozenset()
    costs = {0: cost(chosen)}
    for kappa in range(1, max(kappas) + 1):
        chosen = with_best_addition(chosen)
        while kappa in kappas:
            swapped = min((with_best_addition(chosen - {site}) for site in chosen), key=cost)
            if not cost(swapped) < cost(chosen) * (1 - 1e-9):
                break
            chosen = swapped
        costs[kappa] = cost(chosen)
    return costs
