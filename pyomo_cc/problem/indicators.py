"""Describes the limits by binary indicators for the tree, and by supports for the search.

limits.py explains how the four types that describe limits relate. With ``z[i] = 1`` exactly if a
variable of indicator ``i`` is nonzero, the limits read ::

    at_least <= counting @ z <= kappa,    max |x[variables of i]| >= magnitudes[i] * z[i]
"""

import copy
import itertools
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.layers import ones_at
from pyomo_cc.numerics.matrices import Indices, Mask, Matrix, Vector
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.problem import Problem


class Indicators:
    """The limits in terms of one indicator for each distinct set of variables that an entry holds.

    Entries of several limits that hold the same variables share an indicator. One more indicator,
    the last, is always on and stands for the uncounted variables.
    """

    def __init__(self, problem: Problem) -> None:
        self.entries = entries = problem.entries
        self.kappa, self.at_least = entries.kappa, entries.at_least
        ends = np.searchsorted(entries.owners, np.arange(len(entries) + 1)).tolist()
        members = entries.members.tolist()
        sets: dict[frozenset[int], int] = {}
        spans = map(slice, ends[:-1], ends[1:])
        numbers = [sets.setdefault(frozenset(members[span]), len(sets)) for span in spans]
        self.of_entry: Indices = np.array(numbers, dtype=np.intp)
        self.count = count = len(sets) + 1
        self.counting = ones_at(entries.limit_of, self.of_entry, len(self.kappa), count)
        """The matrix that says how often each limit counts each indicator."""
        self.magnitudes = np.zeros(count)
        np.maximum.at(self.magnitudes, self.of_entry, entries.magnitudes)
        self.is_costly: Mask = self.magnitudes > 0
        """For each indicator, whether being on can worsen the objective, because it has a
        magnitude or counts towards a variable kappa."""
        self.is_costly[self.of_entry[np.isin(entries.limit_of, entries.variable)]] = True

        self.lengths: Indices = np.array([*map(len, sets), 0], dtype=np.intp)
        self.holders: Indices = np.repeat(np.arange(count), self.lengths)
        self.members: Indices = np.array([j for s in sets for j in sorted(s)], dtype=np.intp)
        """Variable ``members[k]`` belongs to indicator ``holders[k]``."""
        alone = self.lengths[self.holders] == 1
        self.own: Indices = np.full(problem.size, count - 1)
        """For each variable, the indicator that holds it alone, or else the last indicator."""
        self.own[self.members[alone]] = self.holders[alone]
        self.floor: Vector = self.magnitudes[self.own]
        """For each variable, the least absolute value that it may have unless it is zero."""
        self.has_groups, self.has_magnitudes = not alone.all(), bool(self.magnitudes.any())

    @cached_property
    def owner(self) -> Indices:
        """For each variable, the indicator to which a relaxation ties it: that of its tightest
        limit.
        """
        strictness, entries = np.full(self.count, np.inf), self.entries
        shares = entries.kappa / np.maximum(entries.lengths, 1)
        np.minimum.at(strictness, self.of_entry, shares[entries.limit_of])
        order = np.lexsort((self.lengths[self.holders], strictness[self.holders]))
        columns, first = np.unique(self.members[order], return_index=True)
        owner = np.full(len(self.own), self.count - 1)
        owner[columns] = self.holders[order[first]]
        return owner

    @cached_property
    def owned_floor(self) -> Vector:
        """For each variable, its magnitude if its owner holds no other variable, and otherwise
        zero.
        """
        return np.where(self.owner == self.own, self.floor, 0.0)

    @cached_property
    def kind(self) -> Indices:
        """For each indicator, a label shared by all indicators that the same limits count."""
        return pattern_numbers(sp.csc_array(self.counting))

    def with_followers(self, holders: Indices, followers: Indices) -> "Indicators":
        """Return a copy in which each of these uncounted variables has its holder as its owner."""
        tied = copy.copy(self)
        tied.owner, tied.owned_floor, tied.has_groups = self.owner.copy(), self.owned_floor, True
        tied.owner[followers] = holders
        return tied

    def largest(self, x: Vector | Mask) -> Vector:
        """Return, for each indicator, the largest absolute value of its variables."""
        sizes = np.zeros(self.count)
        if self.has_groups:
            np.maximum.at(sizes, self.holders, np.abs(x[self.members]))
        else:
            sizes[:-1] = np.abs(x[self.members])
        return sizes

    def falls_short(self, x: Vector) -> Mask:
        """Return, for each indicator, whether its variables are below its magnitude at ``x``."""
        return self.largest(x) < self.magnitudes * (1 - MAGNITUDE_SLACK)

    def cannot_be_on(self, lower: Vector, upper: Vector) -> Mask:
        """Return, for each indicator, whether the bounds keep its variables at zero or below its
        magnitude.
        """
        reach = np.maximum(upper, -lower)
        return ((self.largest(reach) == 0) & (self.lengths > 0)) | self.falls_short(reach)

    def variables_of(self, chosen: Mask) -> Indices:
        """Return the variables of the chosen indicators. A variable may be listed repeatedly."""
        return self.members[chosen[self.holders]]


def pattern_numbers(matrix: Matrix) -> Indices:
    """Label the rows of a CSR matrix, or the columns of a CSC one, so that equal patterns are
    alike.
    """
    seen: dict[bytes, int] = {}
    spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
    return np.array([seen.setdefault(matrix.indices[s].tobytes(), len(seen)) for s in spans])


def nonzero_range(floor: Vector, lower: Vector, upper: Vector) -> Box:
    """Return the bounds that hold while each variable is at least ``floor`` in absolute value.

    A bound only moves if the variable can reach its floor with just one sign.
    """
    needed = floor * (1 - MAGNITUDE_SLACK)
    return (
        np.where(lower > -needed, np.maximum(lower, np.minimum(floor, upper)), lower),
        np.where(upper < needed, np.minimum(upper, np.maximum(-floor, lower)), upper),
    )


Support = frozenset[int]
"""The numbers of the classes whose variables may be nonzero. See `IndicatorClasses`."""


class IndicatorClasses(Indicators):
    """The indicators, and the classes of variables from which the search builds supports.

    A *class* is the variables that belong to exactly the same indicators. That is one variable for
    a plain limit, and one group for a limit on groups. Variables that must be zero are in no class.
    ``columns`` lists the variables of each class, and ``class_of`` gives the class of each
    variable, or -1. ``forced`` is the classes that the bounds keep from being zero.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.variable_limits: Indices = self.entries.variable
        """The limits whose kappa is a variable."""
        self.uncounted: list[int] = np.flatnonzero(~problem.counted).tolist()
        self.epigraphs, self.parts = problem.epigraphs, problem.parts
        self.must_be_nonzero: Mask = (problem.lower > 0) | (problem.upper < 0)
        self.always_zero: Mask = (problem.lower == 0) & (problem.upper == 0)
        is_off = self.cannot_be_on(problem.lower, problem.upper)
        self.always_zero[self.variables_of(is_off | ((self.kappa == 0) @ self.counting > 0))] = True
        self.lower, self.upper = nonzero_range(self.floor, problem.lower, problem.upper)
        """The bounds of each variable while it is nonzero."""
        has_both_signs = self.largest((self.lower < 0) & (self.upper > 0)) > 0
        self.needs_side: Mask = (self.magnitudes > 0) & ((self.lengths > 1) | has_both_signs)
        """For each indicator, whether its magnitude needs a branch on a member or a sign."""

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
        self.class_of = np.full(problem.size, -1, dtype=np.intp)
        self.class_of[self.columns_of(range(len(self)))] = np.repeat(
            np.arange(len(self)), [len(columns) for columns in self.columns]
        )
        self.forced: Support = self.nonzero(self.must_be_nonzero)
        cells = np.unique([self.class_of[self.members[alive]], self.holders[alive]], axis=1)
        self.incidence = sp.csr_array((np.ones(cells.shape[1]), cells), (len(self), self.count))
        """A row for each class, with a one for each indicator that holds it."""
        self.shares_entries = bool((self.incidence.sum(axis=0) > 1).any())
        self.is_plain = len(self.kappa) == 1 and not self.shares_entries
        """Whether there is one limit, and each class is one of its entries."""

    def __len__(self) -> int:
        return len(self.columns)

    def columns_of(self, classes: Iterable[int]) -> Indices:
        """Return the variables of these classes."""
        columns = itertools.chain.from_iterable(self.columns[number] for number in classes)
        return np.array(list(columns), dtype=np.intp)

    def free_columns(self, support: Iterable[int]) -> Indices:
        """Return, in order, the variables that may be nonzero: the support's and the uncounted
        ones.
        """
        columns = itertools.chain(self.uncounted, *(self.columns[number] for number in support))
        return np.array(sorted(columns), dtype=np.intp)

    def nonzero(self, x: Vector | Mask) -> Support:
        """Return the classes that have a nonzero variable in ``x``."""
        return frozenset(self.class_of[np.flatnonzero(x)].tolist()) - {-1}

    def following(self, support: Support) -> Support:
        """Return the classes of the counted epigraph variables whose anchors are in the support.

        See `Problem.parts`.
        """
        if not len(self.parts):
            return frozenset()
        follows = np.isin(self.class_of[self.parts.anchors], list(support))
        return frozenset(self.class_of[self.parts.columns[follows]].tolist()) - {-1}

    def with_fitting_parts(self, support: Support, x: Vector) -> Support:
        """Return the support with only those counted epigraph variables that ``x`` uses and that
        fit.

        Those already in the support are preferred, and then the largest. See `Problem.parts`.
        """
        x, parts = x[: len(self.lower)], self.following(support)
        sizes, used = self.sizes(x), self.nonzero(x) & parts
        wanted = sorted(used, key=lambda number: (number not in support, -sizes[number]))
        return self.fill([*sorted(support - parts), *wanted])

    def indicators_on(self, support: Iterable[int]) -> set[int]:
        """Return the indicators that this support turns on."""
        return {indicator for number in support for indicator in self.indicators_of[number]}

    def counts(self, support: Iterable[int]) -> Indices:
        """Return, for each limit, how many of its entries this support turns on."""
        limits = [limit for on in self.indicators_on(support) for limit in self.limits_of[on]]
        return np.bincount(np.array(limits, dtype=np.intp), minlength=len(self.kappa))

    def admits(self, support: Support) -> bool:
        """Return whether the support's count lies between ``at_least`` and ``kappa`` for every
        limit.
        """
        if self.is_plain:
            return bool(self.at_least[0] <= len(support) <= self.kappa[0])
        counts = self.counts(support)
        return bool((counts <= self.kappa).all() and (counts >= self.at_least).all())

    def sizes(self, x: Vector) -> Vector:
        """Return, for each class, the largest absolute value of its variables."""
        sizes = np.zeros(len(self) + 1)
        np.maximum.at(sizes, self.class_of, np.abs(x))
        return sizes[:-1]

    def fill(self, wanted: Iterable[int], spare: Iterable[int] = ()) -> Support:
        """Build a support greedily, from the forced classes and each ``wanted`` one that fits.

        Classes from ``spare`` are only added to reach a limit's ``at_least``.
        """
        support = set(self.forced)
        on, counts = self.indicators_on(support), self.counts(support)

        def offer(number: int, only_if_needed: bool) -> None:
            new = [indicator for indicator in self.indicators_of[number] if indicator not in on]
            growth = Counter(limit for indicator in new for limit in self.limits_of[indicator])
            fits = all(counts[limit] + n <= self.kappa[limit] for limit, n in growth.items())
            if fits and (not only_if_needed or any(counts[k] < self.at_least[k] for k in growth)):
                support.add(number)
                on.update(new)
                for limit, n in growth.items():
                    counts[limit] += n

        wanted = list(wanted)
        # Limits below their at_least go first, or the other limits could leave them no room.
        for number in itertools.chain(wanted, spare):
            if (counts >= self.at_least).all():
                break
            offer(number, True)
        for number in wanted:
            if self.is_plain and len(support) >= self.kappa[0]:
                break
            offer(number, False)
        return frozenset(support)

    def round(self, x: Vector) -> Support:
        """Return the support of the largest classes of ``x`` that fit the limits.

        A class below half its magnitude is left out, unless an ``at_least`` needs it.
        """
        sizes = self.sizes(x)
        order = np.argsort(-sizes, kind="stable")
        worthwhile = sizes[order] > 0.5 * self.sizes(self.floor)[order]
        return self.fill(order[worthwhile].tolist(), order.tolist())
