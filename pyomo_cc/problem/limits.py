"""The cardinality limits of a problem.

An *entry* is a variable, or a group of variables, that a limit counts once if any of it is nonzero.
Four types describe the limits, and each is derived from the one before:

- `Limit` is one limit as it was declared. A `Problem` stores these, and presolve changes them.
- `Entries` holds the entries of all limits in flat arrays. It checks points.
- `Indicators` has one binary for entries with the same variables. The tree branches on these.
- `IndicatorClasses` groups variables with the same indicators. The search moves these in and out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, freeze
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK


@dataclass(frozen=True, eq=False)
class Limit:
    """One cardinality limit: between ``at_least`` and ``kappa`` of its entries are nonzero.

    Variable ``members[i]`` belongs to entry ``owners[i]``, and ``owners`` ascends. The largest
    member of a nonzero entry ``e`` reaches ``magnitudes[e]`` in absolute value. If ``count`` is not
    None, the number of nonzero entries is also at most the variable with that number.
    """

    kappa: int
    at_least: int
    members: Indices
    owners: Indices
    magnitudes: Vector
    count: int | None = None

    def __post_init__(self) -> None:
        freeze(self, "members", "owners", "magnitudes")

    @property
    def entry_count(self) -> int:
        """The number of entries."""
        return len(self.magnitudes)

    def renumbered(self, position: Indices) -> "Limit":
        """Return the same limit, with variable ``j`` renumbered as ``position[j]``."""
        count = None if self.count is None else int(position[self.count])
        return replace(self, members=position[self.members], count=count)

    def entry_sizes(self, x: Vector) -> Vector:
        """Return, for each entry, the largest absolute value of its variables."""
        return _largest(self.owners, x[self.members], self.entry_count)

    def admits(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> bool:
        """Return whether ``x`` meets this limit. The relative tolerance is for magnitudes."""
        return Entries([self]).admits(x, tolerance)


class Entries:
    """The entries of all limits, numbered consecutively, so that many small limits need no loop."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.lengths = np.array([limit.entry_count for limit in limits], dtype=np.intp)
        self.kappa = np.array([min(lim.kappa, lim.entry_count) for lim in limits], dtype=np.intp)
        self.at_least = np.array([limit.at_least for limit in limits], dtype=np.intp)
        self.firsts: Indices = np.cumsum(self.lengths) - self.lengths
        self.limit_of: Indices = np.repeat(np.arange(len(limits)), self.lengths)
        self.members: Indices = _join([limit.members for limit in limits], np.intp)
        owners = [limit.owners + first for limit, first in zip(limits, self.firsts, strict=True)]
        self.owners: Indices = _join(owners, np.intp)
        self.magnitudes: Vector = _join([limit.magnitudes for limit in limits], float)
        self.variable: Indices = np.flatnonzero([limit.count is not None for limit in limits])
        """The limits whose kappa is a variable."""
        self.count_columns = np.array([limits[k].count for k in self.variable.tolist()], np.intp)
        """The variable that is the kappa of each of those limits."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        none = np.zeros(0, dtype=np.intp)
        vars(self).update({"variable": none, "count_columns": none, **state})  # for old pickles

    def __len__(self) -> int:
        return len(self.limit_of)

    def sizes(self, x: Vector) -> Vector:
        """Return, for each entry, the largest absolute value of its variables."""
        return _largest(self.owners, x[self.members], len(self))

    def counts(self, chosen: Mask) -> Indices:
        """Return, for each limit, how many of its entries are chosen."""
        return np.bincount(self.limit_of[chosen], minlength=len(self.kappa))

    def allowed(self, x: Vector) -> Indices:
        """Return how many entries of each limit may be nonzero, with variable kappas read from
        ``x``.
        """
        if not len(self.variable):
            return self.kappa
        allowed = self.kappa.copy()
        values = np.floor(x[self.count_columns] * (1 + MAGNITUDE_SLACK))
        allowed[self.variable] = np.fmax(np.fmin(values, allowed[self.variable]), -1)
        return allowed

    def excess(self, x: Vector) -> Indices:
        """Return, for each limit, by how many its nonzero entries are too many or too few."""
        counts = self.counts(self.sizes(x) > 0)
        return np.maximum(np.maximum(counts - self.allowed(x), self.at_least - counts), 0)

    def falling_short(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> Mask:
        """Return, for each entry, whether it is nonzero but below its magnitude, by a relative
        tolerance.
        """
        sizes = self.sizes(x)
        return (sizes > 0) & (sizes < self.magnitudes * (1 - tolerance))

    def admits(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> bool:
        """Return whether ``x`` meets all limits. The relative tolerance is for magnitudes."""
        return not (self.excess(x).any() or self.falling_short(x, tolerance).any())

    def by_limit(self, values: Any) -> list[Any]:
        """Split an array with a value for each entry into one array for each limit."""
        return np.split(values, self.firsts[1:]) if len(self.firsts) else []


def _largest(owners: Indices, values: Vector, count: int) -> Vector:
    sizes = np.zeros(count)
    np.maximum.at(sizes, owners, np.abs(values))
    return sizes


def _join(parts: list[Any], kind: type) -> Any:
    return np.concatenate([np.zeros(0, dtype=kind), *parts])
