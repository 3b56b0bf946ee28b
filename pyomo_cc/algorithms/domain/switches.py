"""Supports: the sets of variables that the limits allow to be nonzero together."""

import itertools
from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pyomo_cc.algorithms.domain.indicators import Indicators, nonzero_range
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.problem.problem import Problem

Support = frozenset[int]
"""The switches that are on."""


class Switches(Indicators):
    """The indicators, and the units in which a support is made of them.

    A switch frees the variables that belong to exactly the same indicators. That is one variable
    for a plain limit, and one group for a limit on groups. Variables that must be zero have none.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.priced: Indices = self.entries.variable
        """The limits whose kappa is a variable."""
        self.uncounted: list[int] = np.flatnonzero(~problem.counted).tolist()
        self.epigraphs, self.parts = problem.epigraphs, problem.parts
        self.must_be_nonzero: Mask = (problem.lower > 0) | (problem.upper < 0)
        self.always_zero: Mask = (problem.lower == 0) & (problem.upper == 0)
        is_off = self.cannot_be_on(problem.lower, problem.upper)
        self.always_zero[self.variables_of(is_off | ((self.kappa == 0) @ self.counting > 0))] = True
        self.lower, self.upper = nonzero_range(self.floor, problem.lower, problem.upper)
        """While a variable is on."""
        has_both_signs = self.largest((self.lower < 0) & (self.upper > 0)) > 0
        self.needs_side: Mask = (self.magnitudes > 0) & ((self.lengths > 1) | has_both_signs)
        """Per indicator: its magnitude is a choice of member or sign, and not simply a bound."""

        held_by: dict[int, list[int]] = {}
        alive = ~self.always_zero[self.members]
        for pair in zip(self.members[alive].tolist(), self.holders[alive].tolist(), strict=True):
            held_by.setdefault(pair[0], []).append(pair[1])
        groups: dict[tuple[int, ...], list[int]] = {}
        for column, holders in held_by.items():
            groups.setdefault(tuple(holders), []).append(column)
        self.indicators_of, self.columns = list(groups), list(groups.values())
        self.limits_of: list[list[int]] = [[] for _ in range(self.count)]
        for pair in zip(self.of_entry.tolist(), self.entries.limit_of.tolist(), strict=True):
            self.limits_of[pair[0]].append(pair[1])
        self.switch_of = np.full(problem.size, -1, dtype=np.intp)
        self.switch_of[self.columns_of(range(len(self)))] = np.repeat(
            np.arange(len(self)), [len(columns) for columns in self.columns]
        )
        self.forced: Support = self.nonzero(self.must_be_nonzero)
        cells = np.unique([self.switch_of[self.members[alive]], self.holders[alive]], axis=1)
        self.incidence = sp.csr_array((np.ones(cells.shape[1]), cells), (len(self), self.count))
        """Switches by indicators."""
        self.shares_entries = bool((self.incidence.sum(axis=0) > 1).any())
        self.is_plain = len(self.kappa) == 1 and not self.shares_entries
        """Each switch is one entry of the only limit."""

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

    def indicators_on(self, support: Iterable[int]) -> set[int]:
        return {indicator for switch in support for indicator in self.indicators_of[switch]}

    def counts(self, support: Iterable[int]) -> Indices:
        limits = [limit for on in self.indicators_on(support) for limit in self.limits_of[on]]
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
        support = set(self.forced)
        on, counts = self.indicators_on(support), self.counts(support)

        def offer(switch: int, only_if_needed: bool) -> None:
            new = [indicator for indicator in self.indicators_of[switch] if indicator not in on]
            growth = Counter(limit for indicator in new for limit in self.limits_of[indicator])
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
