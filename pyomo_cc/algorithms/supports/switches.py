"""The combinatorial side of the limits: which sets of variables may be nonzero together."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK
from pyomo_cc.problem.problem import Problem

Support = frozenset[int]
"""The switches that are on."""


class Switches:
    """A switch frees the variables that belong to exactly the same entries.

    That is one variable for a plain limit, and one group for a limit on groups. Entries are
    numbered across all limits, and an entry is on if any of its switches is. Variables that can
    only be zero have no switch.
    """

    def __init__(self, problem: Problem) -> None:
        table = problem.entries
        self.kappa, self.at_least, self.magnitudes = table.kappa, table.at_least, table.magnitudes
        self.priced: Indices = table.variable
        """The limits whose kappa is a variable."""
        self.limit_of: list[int] = table.limit_of.tolist()
        self.entry_columns: list[list[int]] = [[] for _ in self.limit_of]
        for column, owner in zip(table.members.tolist(), table.owners.tolist(), strict=True):
            self.entry_columns[owner].append(column)
        self.uncounted: list[int] = np.flatnonzero(~problem.counted).tolist()
        self.epigraphs, self.parts = problem.epigraphs, problem.parts
        self.must_be_nonzero: Mask = (problem.lower > 0) | (problem.upper < 0)
        self._tighten_bounds(problem)

        entries_of: dict[int, list[int]] = {}
        for entry, columns in enumerate(self.entry_columns):
            for column in columns:
                if not self.always_zero[column]:
                    entries_of.setdefault(column, []).append(entry)
        groups: dict[tuple[int, ...], list[int]] = {}
        for column, entries in entries_of.items():
            groups.setdefault(tuple(dict.fromkeys(entries)), []).append(column)
        self.entries, self.columns = list(groups), list(groups.values())
        self.switch_of = np.full(problem.size, -1, dtype=np.intp)
        self.switch_of[self.columns_of(range(len(self)))] = np.repeat(
            np.arange(len(self)), [len(columns) for columns in self.columns]
        )
        self.forced: Support = self.nonzero(self.must_be_nonzero)
        self.incidence = _incidence(self.entries, len(self.limit_of))
        """Switches by entries."""
        self.membership = _incidence([[limit] for limit in self.limit_of], len(self.kappa))
        """Entries by limits."""
        self.shares_entries = bool((self.incidence.sum(axis=0) > 1).any())
        self.is_plain = len(self.kappa) == 1 and not self.shares_entries
        """Each switch is one entry of the only limit."""
        self.has_groups = any(len(columns) > 1 for columns in self.columns)

    def _tighten_bounds(self, problem: Problem) -> None:
        """Find the bounds that hold while a variable is on, and what magnitudes remain."""
        lower, upper = problem.lower.copy(), problem.upper.copy()
        floor = np.zeros(problem.size)
        reach = np.maximum(upper, -lower)
        blocked = reach == 0
        for entry, columns in enumerate(self.entry_columns):
            magnitude = self.magnitudes[entry]
            if not self.kappa[self.limit_of[entry]] or (
                magnitude and reach[columns].max() < magnitude * (1 - MAGNITUDE_SLACK)
            ):
                blocked[columns] = True
            elif magnitude and len(columns) == 1:
                floor[columns[0]] = max(floor[columns[0]], min(magnitude, reach[columns[0]]))
        only_long, only_short = lower > -floor, upper < floor
        self.lower = np.where(only_long & ~blocked, np.maximum(lower, floor), lower)
        self.upper = np.where(only_short & ~blocked, np.minimum(upper, -floor), upper)
        self.floor: Vector = floor
        self.always_zero: Mask = blocked
        self.needs_side = {
            entry
            for entry in np.flatnonzero(self.magnitudes).tolist()
            if len(columns := self.entry_columns[entry]) > 1
            or self.lower[columns[0]] < 0 < self.upper[columns[0]]
        }
        """Entries whose magnitude is a choice of member or sign, and not simply a bound."""

    def __len__(self) -> int:
        return len(self.columns)

    def columns_of(self, switches: Iterable[int]) -> Indices:
        columns = itertools.chain.from_iterable(self.columns[switch] for switch in switches)
        return np.array(list(columns), dtype=np.intp)

    def free_columns(self, support: Iterable[int]) -> Indices:
        columns = itertools.chain(self.uncounted, *(self.columns[switch] for switch in support))
        return np.array(sorted(columns), dtype=np.intp)

    def nonzero(self, x: Vector | Mask) -> Support:
        return frozenset(self.switch_of[np.flatnonzero(x)].tolist()) - {-1}

    def following(self, support: Support) -> Support:
        """The switches of the parts whose anchors are on."""
        if not len(self.parts):
            return frozenset()
        follows = np.isin(self.switch_of[self.parts.anchors], list(support))
        return frozenset(self.switch_of[self.parts.columns[follows]].tolist()) - {-1}

    def with_fitting_parts(self, support: Support, x: Vector) -> Support:
        """Of the parts that ``x`` uses: those of the support, and then the largest."""
        x, parts = x[: len(self.lower)], self.following(support)
        sizes, used = self.sizes(x), self.nonzero(x) & parts
        wanted = sorted(used, key=lambda switch: (switch not in support, -sizes[switch]))
        return self.fill([*sorted(support - parts), *wanted])

    def entries_on(self, support: Iterable[int]) -> set[int]:
        return {entry for switch in support for entry in self.entries[switch]}

    def counts(self, support: Iterable[int]) -> Indices:
        limits = [self.limit_of[entry] for entry in self.entries_on(support)]
        return np.bincount(np.array(limits, dtype=np.intp), minlength=len(self.kappa))

    def admits(self, support: Support) -> bool:
        if self.is_plain:
            return bool(self.at_least[0] <= len(support) <= self.kappa[0])
        counts = self.counts(support)
        return bool((counts <= self.kappa).all() and (counts >= self.at_least).all())

    def sizes(self, x: Vector) -> Vector:
        """Per switch, the largest absolute value of its variables."""
        sizes = np.zeros(len(self) + 1)
        np.maximum.at(sizes, self.switch_of, np.abs(x))
        return sizes[:-1]

    def fill(self, wanted: Iterable[int], spare: Iterable[int] = ()) -> Support:
        """The forced switches, then each wanted one that fits, then spare ones for at_least."""
        support, on, counts = (
            set(self.forced),
            self.entries_on(self.forced),
            self.counts(self.forced),
        )

        def offer(switch: int, only_if_needed: bool) -> None:
            new = [entry for entry in self.entries[switch] if entry not in on]
            growth = Counter(self.limit_of[entry] for entry in new)
            fits = all(counts[limit] + n <= self.kappa[limit] for limit, n in growth.items())
            if fits and (not only_if_needed or any(counts[k] < self.at_least[k] for k in growth)):
                support.add(switch)
                on.update(new)
                for limit, n in growth.items():
                    counts[limit] += n

        wanted = list(wanted)
        # Limits that are short get the first pick, or the others could take all the places.
        for switch in itertools.chain(wanted, spare):
            if (counts >= self.at_least).all():
                break
            offer(switch, True)
        for switch in wanted:
            if self.is_plain and len(support) >= self.kappa[0]:
                break
            offer(switch, False)
        return frozenset(support)

    def round(self, x: Vector) -> Support:
        """The largest entries that fit, less those far short of their magnitude."""
        sizes = self.sizes(x)
        order = np.argsort(-sizes, kind="stable")
        worthwhile = sizes[order] > 0.5 * self.sizes(self.floor)[order]
        return self.fill(order[worthwhile].tolist(), order.tolist())


def _incidence(rows: Sequence[Sequence[int]], width: int) -> sp.csr_array:
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.array(list(itertools.chain.from_iterable(rows)), dtype=np.intp)
    return sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), width))
