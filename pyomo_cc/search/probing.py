"""Ranks swaps by values of the Lagrangian, where its second-order model is a poor guide.

A term such as ``log(1 + 100 x)`` is nothing like its parabola over the length of an entry. Values
need no solve, but they let no other variable follow, so they suit entries that act directly.
"""

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.search.estimates import Estimates
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import SupportSolver

# So many of the variables that may enter are probed, and then so many pairs.
_ENTERING, _PAIRS = 100, 150


def suits_probing(subproblems: SupportSolver) -> bool:
    problem = subproblems.problem
    acts_directly = (problem.counted & problem.functions.is_in_nonpolynomial).any()
    return bool(acts_directly and not problem.is_state.any())


def probed(subproblems: SupportSolver, current: Candidate, estimates: Estimates) -> Estimates:
    functions, x, leaving = subproblems.problem.functions, current.x, estimates.leaving
    weights = np.r_[1.0, current.multipliers]
    here, probes = weights @ functions.at(x).values, 0

    def change(columns: list[int] | Indices, values: list[float]) -> float:
        nonlocal probes
        moved, probes = x.copy(), probes + 1
        moved[columns] = values
        return float(np.nan_to_num(weights @ functions.at(moved).values - here, nan=np.inf))

    entering = estimates.entering[np.sort(np.argsort(estimates.add, kind="stable")[:_ENTERING])]
    size = np.median(np.abs(x[leaving])) if len(leaving) else 1.0
    lower, upper = subproblems.lower[entering], subproblems.upper[entering]
    steps, add = np.zeros(len(entering)), np.full(len(entering), np.inf)
    for trial in (np.clip(sign * size, lower, upper) for sign in (1, -1)):
        for at in np.flatnonzero(trial).tolist():
            if (value := change([entering[at]], [trial[at]])) < add[at]:
                steps[at], add[at] = trial[at], value
    drop: Vector = np.array([change([column], [0.0]) for column in leaving.tolist()])
    swap = drop[:, None] + add
    # Each newcomer is tried in place of the entries that it should suit the most, by both guides.
    synergy = estimates.swap - estimates.drop[:, None] - estimates.add
    synergy = synergy[:, np.isin(estimates.entering, entering)]
    chosen = np.argsort(swap, axis=None, kind="stable")[: _PAIRS // 2]
    if len(leaving):
        rivals = synergy.argmin(axis=0) * len(entering) + np.arange(len(entering))
        chosen = np.union1d(chosen, rivals[np.argsort(add, kind="stable")[: _PAIRS // 2]])
    for out, at in zip(*np.unravel_index(chosen, swap.shape), strict=True):
        swap[out, at] = change([leaving[out], entering[at]], [0.0, steps[at]])
    tapes = [len(stage.outer.tape.steps) for stage in functions.stages]
    subproblems.work.add(probes * work.values(functions.forms.size + functions.linear.size, tapes))
    return Estimates(leaving, entering, drop, add, swap)
