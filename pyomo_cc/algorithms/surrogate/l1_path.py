"""The minima of a surrogate plus a falling multiple of a weighted L1 norm.

They are piecewise linear in that multiple, the price, and each break is one pivot. With the price
gone this is basis pursuit, or the solution without limits that has the least norm.
"""

import numpy as np

from pyomo_cc.algorithms.surrogate.surrogate import Minimum, Surrogate
from pyomo_cc.algorithms.surrogate.tableau import Stop, Tableau
from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.numerics.work import Work

# A degenerate path may cycle, so it ends after this many breaks for each variable that it may take.
_BREAKS_PER_VARIABLE = 5


def follow_l1_path(
    surrogate: Surrogate, weights: Vector, most: int, stop: Stop, spent: Work
) -> Minimum:
    """Until ``most`` optional variables are nonzero. The answer is refitted without the norm."""
    tableau = Tableau(surrogate, surrogate.minimum_over(np.zeros(0, dtype=np.intp), spent), spent)
    tableau.settle()
    weights, signs, last = weights * surrogate.is_optional, np.zeros(surrogate.size), -1
    highest = price = 0.0
    for _ in range(_BREAKS_PER_VARIABLE * (most + np.count_nonzero(~surrogate.is_optional))):
        spent.add(work.path_step(tableau.count, surrogate.size))
        prices, ends = _breaks(tableau, weights, signs)
        side, column = np.unravel_index(prices.argmax(), prices.shape)
        if column == last and prices[side, column] >= (1 - ACCURACY) * price:
            prices[side, column] = 0.0  # by rounding, it would turn back at once
            side, column = np.unravel_index(prices.argmax(), prices.shape)
        price, last = prices[side, column], int(column)
        highest = max(highest, price)
        if price <= ACCURACY * highest or tableau.nonzeros() >= most or stop():
            break
        if tableau.pivots[column] < 0:
            tableau.leave(int((tableau.free == column).argmax()), ends[side, column])
        else:
            signs[column] = np.sign(tableau.held[column]) or 1 - 2 * side
            tableau.enter(int(column))
    held = surrogate.support(tableau.held)
    return surrogate.minimum_over(np.r_[tableau.free[weights[tableau.free] > 0], held], spent)


def _breaks(tableau: Tableau, weights: Vector, signs: Vector) -> tuple[Vector, Vector]:
    """Upwards and downwards: the price at which each variable starts or stops, and where it stops.

    Nothing happens while ``margin + price * rate`` is positive.
    """
    surrogate, free, held = tableau.surrogate, tableau.free, tableau.held
    pulls = weights * np.sign(held)
    drift = (weights[free] * signs[free]) @ tableau.rows
    margins, rates = np.array([tableau.state, -tableau.state]), np.array([-drift, drift])
    ends = np.array([surrogate.upper, surrogate.lower])
    is_stuck = (ends == held) | (tableau.pivots <= tableau.least_pivots)
    norm_rates = np.where(held == 0, weights, [pulls, -pulls])
    is_stuck[:, free], norm_rates[:, free] = False, 0.0
    rates += norm_rates
    # A variable that the norm counts stops at zero.
    counted = free[weights[free] > 0]
    ends[(signs[counted] > 0).astype(int), counted] = 0.0
    margins[0, free] += ends[0, free]
    margins[1, free] -= ends[1, free]
    happens = (margins < 0) & (rates > 0) & ~is_stuck
    return np.divide(-margins, rates, out=np.zeros_like(rates), where=happens), ends
