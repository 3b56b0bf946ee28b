"""The limits as one table: an indicator for each set of variables that some entry counts.

With ``z[i] = 1`` exactly if a variable of indicator ``i`` is nonzero, the limits read ::

    at_least <= counting @ z <= kappa,    max |x[variables of i]| >= magnitudes[i] * z[i]

Entries of several limits that hold the same variables share an indicator. A last indicator is
always on, and stands for the uncounted variables.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, assemble
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK
from pyomo_cc.problem.choices import Box
from pyomo_cc.problem.problem import Problem


class Indicators:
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
        self.counting = assemble(
            entries.limit_of, self.of_entry, np.ones(len(entries)), (len(self.kappa), count)
        )
        self.magnitudes = np.zeros(count)
        np.maximum.at(self.magnitudes, self.of_entry, entries.magnitudes)
        self.is_dear: Mask = self.magnitudes > 0
        """Per indicator: being on costs more than a place, by a magnitude or a variable kappa."""
        self.is_dear[self.of_entry[np.isin(entries.limit_of, entries.variable)]] = True

        self.lengths: Indices = np.array([*map(len, sets), 0], dtype=np.intp)
        self.holders: Indices = np.repeat(np.arange(count), self.lengths)
        self.members: Indices = np.array([j for s in sets for j in sorted(s)], dtype=np.intp)
        """Variable ``members[k]`` belongs to indicator ``holders[k]``."""
        alone = self.lengths[self.holders] == 1
        self.own: Indices = np.full(problem.size, count - 1)
        """Per variable, the indicator of it alone, if there is one."""
        self.own[self.members[alone]] = self.holders[alone]
        self.floor: Vector = self.magnitudes[self.own]
        self.has_groups, self.has_magnitudes = not alone.all(), bool(self.magnitudes.any())

    @cached_property
    def owner(self) -> Indices:
        """Per variable, the indicator to which a relaxation ties it: that of the tightest limit."""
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
        return np.where(self.owner == self.own, self.floor, 0.0)

    @cached_property
    def kind(self) -> Indices:
        """Per indicator, a number that is shared by those which the same limits count."""
        columns = sp.csc_array(self.counting)
        seen: dict[bytes, int] = {}
        spans = map(slice, columns.indptr[:-1], columns.indptr[1:])
        return np.array([seen.setdefault(columns.indices[s].tobytes(), len(seen)) for s in spans])

    def largest(self, x: Vector | Mask) -> Vector:
        """Per indicator, the largest absolute value of its variables."""
        sizes = np.zeros(self.count)
        if self.has_groups:
            np.maximum.at(sizes, self.holders, np.abs(x[self.members]))
        else:
            sizes[:-1] = np.abs(x[self.members])
        return sizes

    def falls_short(self, x: Vector) -> Mask:
        return self.largest(x) < self.magnitudes * (1 - MAGNITUDE_SLACK)

    def cannot_be_on(self, lower: Vector, upper: Vector) -> Mask:
        reach = np.maximum(upper, -lower)
        return ((self.largest(reach) == 0) & (self.lengths > 0)) | self.falls_short(reach)

    def variables_of(self, chosen: Mask) -> Indices:
        return self.members[chosen[self.holders]]


def nonzero_range(floor: Vector, lower: Vector, upper: Vector) -> Box:
    """The bounds without the values below each magnitude, where only one sign reaches that."""
    needed = floor * (1 - MAGNITUDE_SLACK)
    return (
        np.where(lower > -needed, np.maximum(lower, np.minimum(floor, upper)), lower),
        np.where(upper < needed, np.minimum(upper, np.maximum(-floor, lower)), upper),
    )
