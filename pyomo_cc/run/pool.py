"""The pool of the best points whose supports differ, for the option num_solutions."""

import bisect
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_cc.problem.limits import Entries
from pyomo_cc.supports.candidate import Candidate

# The pool holds this many times the list's length, as a better point can make several redundant.
_RESERVE = 3


class PoolEntry(NamedTuple):
    """A candidate in the pool, with its support."""

    candidate: Candidate
    entries: frozenset[int]
    """The numbers of its nonzero entries."""


_Item = TypeVar("_Item")


class BySupport(Generic[_Item]):
    """Holds items by their sets of entries, and finds the subsets and supersets of a given set."""

    def __init__(self) -> None:
        self._by_size: dict[int, dict[frozenset[int], _Item]] = {}

    def add(self, entries: frozenset[int], item: _Item) -> None:
        """Store the item under this set of entries."""
        self._by_size.setdefault(len(entries), {})[entries] = item

    def remove(self, entries: frozenset[int]) -> None:
        """Remove the item that is stored under this set of entries."""
        del self._by_size[len(entries)][entries]

    def subsets_of(self, entries: frozenset[int]) -> list[_Item]:
        """Return the items that have no entry but these."""
        found = []
        for size, items in self._by_size.items():
            if math.comb(len(entries), size) < len(items):
                subsets = map(frozenset, itertools.combinations(entries, size))
                found += [items[subset] for subset in subsets if subset in items]
            else:
                found += [item for own, item in items.items() if own <= entries]
        return found

    def supersets_of(self, entries: frozenset[int]) -> list[_Item]:
        """Return the items that have at least these entries."""
        same = self._by_size.get(len(entries), {})
        larger = (items for size, items in self._by_size.items() if size > len(entries))
        found = [item for items in larger for own, item in items.items() if own > entries]
        return [*found, same[entries]] if entries in same else found


class SolutionPool:
    """Keeps the best candidates, but none that only adds useless entries to another."""

    def __init__(
        self, entries: Entries, limits: int, length: int, resolution: Callable[[Candidate], float]
    ) -> None:
        """Make an empty pool for a list of this length.

        Supports are told apart by the entries of the first ``limits`` limits, which are the user's.
        ``resolution`` gives the least gain over a candidate that is more than rounding.
        """
        self._resolution = resolution
        self._entries, self._is_told, self.length = entries, entries.limit_of < limits, length
        self.kept: list[PoolEntry] = []
        """The entries, the best first."""
        self.by_support = BySupport[PoolEntry]()

    def _covers(self, subset: PoolEntry, other: PoolEntry) -> bool:
        """Return whether the other, which has at least these entries, gains nothing by them."""
        if not other.candidate.beats(subset.candidate):
            return True
        gain = subset.candidate.objective - other.candidate.objective
        return subset.entries != other.entries and gain <= self._resolution(subset.candidate) / 4

    def wanted(self, candidate: Candidate) -> PoolEntry | None:
        """Return the candidate as an entry of the pool if it belongs there, and else None."""
        kept = self.kept
        if len(kept) == _RESERVE * self.length and not candidate.beats(kept[-1].candidate):
            return None
        nonzero = np.flatnonzero((self._entries.sizes(candidate.x) > 0) & self._is_told)
        new = PoolEntry(candidate, frozenset(nonzero.tolist()))
        return (
            None
            if any(self._covers(old, new) for old in self.by_support.subsets_of(new.entries))
            else new
        )

    def add(self, new: PoolEntry) -> None:
        """Insert the entry, and drop those that it makes redundant or pushes out."""
        for old in filter(partial(self._covers, new), self.by_support.supersets_of(new.entries)):
            self.kept = [other for other in self.kept if other is not old]
            self.by_support.remove(old.entries)
        bisect.insort(self.kept, new, key=lambda listed: listed.candidate.objective)
        self.by_support.add(new.entries, new)
        if len(self.kept) > _RESERVE * self.length:
            self.by_support.remove(self.kept.pop().entries)
