"""A support some moves away from a local optimum, for the search to descend from."""

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support, Switches
from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.supports.candidate import Candidate

# The share of perturbations that take plausible moves, which pay more often than random ones.
_PLAUSIBLE = 0.65
# A perturbation takes two or three moves, and one more for each few failures in a row.
_FAILURES_PER_MOVE = 4
# For each move wanted: how many of the best are drawn from, and how many draws it may take.
_POOL, _DRAWS = 60, 5
# Enough newcomers for some to fit under any limits.
_NEWCOMERS = 200


def perturbed_support(
    descent: Descent, current: Candidate, failures: int, rng: np.random.Generator
) -> Support:
    """The longer nothing was found, the farther."""
    switches, support = descent.restrictions.switches, current.support
    extra = min(failures // _FAILURES_PER_MOVE, len(support) // 3)
    strength, kind = int(rng.integers(2, 4 + extra)), rng.random()
    if kind < _PLAUSIBLE:
        return _after_plausible_moves(descent, current, strength, rng)
    return _partly_replaced(switches, support, strength, rng)


def _after_plausible_moves(
    descent: Descent, current: Candidate, count: int, rng: np.random.Generator
) -> Support:
    moves, support = next(descent.rankings(current, _POOL * count)), current.support
    for position in rng.permutation(len(moves))[: _DRAWS * count]:
        move = moves[position]
        after = move.apply(support)
        if count and move.applies_to(support) and descent.restrictions.switches.admits(after):
            support, count = after, count - 1
    return support


def _partly_replaced(
    switches: Switches, support: Support, count: int, rng: np.random.Generator
) -> Support:
    """Some leave, and fewer outsiders push their way in; the descent fills the other places."""
    kept, outsiders = rng.permutation(sorted(support)).tolist(), _outsiders(switches, support, rng)
    newcomers = outsiders[: int(rng.integers(0, count + 1))]
    return switches.fill(newcomers + kept[count:], outsiders + kept)


def _outsiders(switches: Switches, support: Support, rng: np.random.Generator) -> list[int]:
    drawn = rng.permutation(len(switches))[: _NEWCOMERS + 2 * len(support)]
    return [switch for switch in drawn.tolist() if switch not in support]
