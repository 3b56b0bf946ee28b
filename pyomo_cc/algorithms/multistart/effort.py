"""The work that a search may spend, from what a support costs on this model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.numerics.work import EVALUATION, SECOND

# On a convex model the search may solve this many supports, within these bounds.
_SUPPORTS, _LEAST_WORK, _MOST_WORK = 5000, 4 * SECOND, 9 * SECOND
# Magnitudes under a budget make a knapsack problem, which has many more local optima.
_LEAST_WORK_WITH_MAGNITUDES = 7 * SECOND
# A short search solves this many supports, and as many more for each doubling of their size. It
# suits a convex model with states, whose supports are dear and whose estimates are good.
_FEW_SUPPORTS, _SHORT_WORK = 10, 0.3 * SECOND
# Without convexity a short search is the least. Starts that disagree earn it up to this much more.
_WORK_ON_DISSENT, _ROUNDS_ON_DISSENT = 11 * SECOND, 5
# Of a short search, the budget of a start that only descends.
_SCOUT_SHARE, _LEAST_SCOUT_WORK = 1 / 8, _SHORT_WORK / 4
# A start ends after this many failed perturbations, and one more per entry, up to the most.
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 38
# The share of its work that the search keeps when every support has been tried.
_AFTER_ENUMERATION = 0.02
# And where the tree, which decides integers and supports together, is the better search.
_BESIDE_THE_TREE = 0.25


class Effort(NamedTuple):
    """In units of work."""

    per_support: float
    total: float
    patience: int
    round_size: int = 4
    rounds: int = 3
    """That the total is shared among."""
    on_dissent: float = 0.0
    """What is added to the total if the starts disagree."""

    @classmethod
    def suited_to(cls, run: Run, *, is_convex: bool) -> Effort:
        """From the work of solving the incumbent's support anew."""
        problem, x = run.problem, run.incumbent.x
        trial, support = run.restrictions.fork(), run.switches.round(x)
        trial.solve(support, x if problem.has_many_states else problem.clip(x * problem.is_state))
        cost = max(trial.work.spent, EVALUATION)
        short = max(_FEW_SUPPORTS * (1 + np.log2(2 + len(support))) * cost, _SHORT_WORK)
        if not is_convex:
            more = max(_WORK_ON_DISSENT, short)
            return cls(cost, short, _MOST_PATIENCE // 2, rounds=_ROUNDS_ON_DISSENT, on_dissent=more)
        if problem.has_many_states:
            return cls(cost, short, _LEAST_PATIENCE, round_size=2, rounds=1)
        least = _LEAST_WORK_WITH_MAGNITUDES if run.switches.magnitudes.any() else _LEAST_WORK
        patience = min(_LEAST_PATIENCE + len(support), _MOST_PATIENCE)
        total = float(np.clip(_SUPPORTS * cost, least, _MOST_WORK))
        if problem.choices and run.incumbent.best:
            return cls(cost, total * _BESIDE_THE_TREE, patience, rounds=1)
        return cls(cost, total, patience)

    @property
    def per_scout(self) -> float:
        return max(_SCOUT_SHARE * self.total, _LEAST_SCOUT_WORK)

    def after_enumeration(self) -> Effort:
        """All that is left to find is another local optimum on some support."""
        total, more = (work * _AFTER_ENUMERATION for work in (self.total, self.on_dissent))
        return self._replace(total=total, on_dissent=more)
