"""The best points whose supports differ."""

import bisect
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.problem.limits import Entries

# So many times the length are kept, as one better point can strike several off the list.
_RESERVE = 3


class Listed(NamedTuple):
    candidate: Candidate
    entries: frozenset[int]
    """Those that are nonzero."""

    def covers(self, other: "Listed") -> bool:
        """The other at most adds entries, and gains nothing by them."""
        return self.entries <= other.entries and not other.candidate.beats(self.candidate)


class Shortlist:
    def __init__(self, entries: Entries, limits: int, length: int) -> None:
        """Supports are told apart by the entries of the first so many limits."""
        self._entries, self._is_told, self.length = entries, entries.limit_of < limits, length
        self.kept: list[Listed] = []
        """The best first. None covers another."""

    def wanted(self, candidate: Candidate) -> Listed | None:
        kept = self.kept
        if len(kept) == _RESERVE * self.length and not candidate.beats(kept[-1].candidate):
            return None
        nonzero = np.flatnonzero((self._entries.sizes(candidate.x) > 0) & self._is_told)
        new = Listed(candidate, frozenset(nonzero.tolist()))
        return None if any(old.covers(new) for old in kept) else new

    def add(self, new: Listed) -> None:
        kept = [old for old in self.kept if not new.covers(old)]
        bisect.insort(kept, new, key=lambda listed: listed.candidate.objective)
        self.kept = kept[: _RESERVE * self.length]
