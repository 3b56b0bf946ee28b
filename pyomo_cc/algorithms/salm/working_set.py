"""SALM over a few times kappa entries, with the others priced by their multipliers."""

import numpy as np

from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.algorithms.supports.unlimited import Unlimited
from pyomo_cc.numerics.matrices import Indices

# The set begins with twice the support and a few more, and may double in this many steps.
_SPARE, _ADMISSIONS = 10, 4


class WorkingSet:
    def __init__(self, restrictions: Restrictions, unlimited: Unlimited) -> None:
        """Begins with the largest entries of the solution that has no limit."""
        self._restrictions, switches = restrictions, restrictions.switches
        rounded = switches.round(unlimited.x)
        self._target = 2 * len(rounded) + _SPARE
        problem = restrictions.problem
        model = LocalModel(restrictions, unlimited.x, unlimited.multipliers)
        gains = switches.sizes(model.gains(problem.lower, problem.upper))
        order = np.lexsort((switches.sizes(model.slopes), -gains, -switches.sizes(unlimited.x)))
        self.columns = switches.free_columns(rounded.union(order[: self._target].tolist()))
        self._most = len(set(switches.switch_of[self.columns].tolist()) - {-1}) + self._target

    def price(self, iterate: Iterate, columns: Indices) -> Indices:
        """Admit entries that press harder to leave zero than any inside the set does.

        The multiplier gamma of an entry fixed at zero is minus the slope of the Lagrangian.
        """
        problem, switches = self._restrictions.problem, self._restrictions.switches
        inside = set(switches.switch_of[columns].tolist()) - {-1}
        room = self._most - len(inside)
        if room <= 0 or len(inside) == len(switches):
            return columns
        model = LocalModel(self._restrictions, iterate.x, iterate.multipliers[: problem.row_count])
        gains = switches.sizes(model.gains(problem.lower, problem.upper))
        idle = inside - switches.round(iterate.x)
        rival = gains[list(idle)].max(initial=0.0)
        gains[list(inside)] = 0.0
        best = np.argsort(-gains, kind="stable")[: min(room, self._target // _ADMISSIONS)]
        admitted = best[gains[best] > rival].tolist()
        return switches.free_columns(inside.union(admitted))
