"""A cardinality limit, and all the limits of a problem as one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, freeze
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK


@dataclass(frozen=True, eq=False)
class Limit:
    """Between ``at_least`` and ``kappa`` entries are nonzero.

    Variable ``members[i]`` belongs to entry ``owners[i]``; ``owners`` ascends. The largest
    member of a nonzero entry ``e`` reaches ``magnitudes[e]`` in absolute value.
    With a ``count``, the number of nonzero entries is also at most that variable.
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
        return len(self.magnitudes)

    def renumbered(self, position: Indices) -> "Limit":
        count = None if self.count is None else int(position[self.count])
        return replace(self, members=position[self.members], count=count)

    def entry_sizes(self, x: Vector) -> Vector:
        """Per entry, the largest absolute value of a member."""
        return _largest(self.owners, x[self.members], self.entry_count)

    def admits(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> bool:
        return Entries([self]).admits(x, tolerance)


class Entries:
    """The entries of all limits, numbered throughout, so that many small limits need no loop."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.lengths = np.array([limit.entry_count for limit in limits], dtype=np.intp)
        self.kappa = np.array([min(lim.kappa, lim.entry_count) for lim in limits], dtype=np.intp)
        self.at_least = np.array([limit.at_least for limit in limits], dtype=np.intp)
        self.firsts: Indices = np.cumsum(self.lengths) - self.lengths
        self.limit_of: Indices = np.repeat(np.arange(len(limits)), self.lengths)
        self.members: Indices = _join([limit.members for limit in limits], np.intp)
        self.owners: Indices = _join(
            [limit.owners + first for limit, first in zip(limits, self.firsts, strict=True)],
            np.intp,
        )
        self.magnitudes: Vector = _join([limit.magnitudes for limit in limits], float)
        self.variable: Indices = np.flatnonzero([limit.count is not None for limit in limits])
        """The limits whose kappa is a variable."""
        self.count_columns = np.array(
            [limits[k].count for k in self.variable.tolist()], dtype=np.intp
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        none = np.zeros(0, dtype=np.intp)
        vars(self).update({"variable": none, "count_columns": none, **state})  # of any format

    def __len__(self) -> int:
        return len(self.limit_of)

    def sizes(self, x: Vector) -> Vector:
        """Per entry, the largest absolute value of a member."""
        return _largest(self.owners, x[self.members], len(self))

    def counts(self, chosen: Mask) -> Indices:
        """Per limit, how many of its entries are chosen."""
        return np.bincount(self.limit_of[chosen], minlength=len(self.kappa))

    def allowed(self, x: Vector) -> Indices:
        """Per limit, how many entries may be nonzero while the counts have these values."""
        if not len(self.variable):
            return self.kappa
        allowed = self.kappa.copy()
        values = np.floor(x[self.count_columns] * (1 + MAGNITUDE_SLACK))
        allowed[self.variable] = np.fmax(np.fmin(values, allowed[self.variable]), -1)
        return allowed

    def excess(self, x: Vector) -> Indices:
        """Per limit, by how many entries the count is too high or too low."""
        counts = self.counts(self.sizes(x) > 0)
        return np.maximum(np.maximum(counts - self.allowed(x), self.at_least - counts), 0)

    def falling_short(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> Mask:
        """Per entry: it is not zero, and misses its magnitude by more than this share."""
        sizes = self.sizes(x)
        return (sizes > 0) & (sizes < self.magnitudes * (1 - tolerance))

    def admits(self, x: Vector, tolerance: float = MAGNITUDE_SLACK) -> bool:
        """Zeros must be exact."""
        return not (self.excess(x).any() or self.falling_short(x, tolerance).any())

    def by_limit(self, values: Any) -> list[Any]:
        """Values of the entries, cut into those of each limit."""
        return np.split(values, self.firsts[1:]) if len(self.firsts) else []


def _largest(owners: Indices, values: Vector, count: int) -> Vector:
    sizes = np.zeros(count)
    np.maximum.at(sizes, owners, np.abs(values))
    return sizes


def _join(parts: list[Any], kind: type) -> Any:
    return np.concatenate([np.zeros(0, dtype=kind), *parts])
