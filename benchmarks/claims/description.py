"""A model as plain data, in well-scaled base units and always minimised.

Units, the sense and idle bounds only say how the model is written for cc_salm.
"""

import math
from dataclasses import dataclass

from benchmarks.claims.functions import Affine, Function, Point


@dataclass(frozen=True)
class Variable:
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0


@dataclass(frozen=True)
class Row:
    body: Function
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0

    @property
    def is_convex(self) -> bool:
        return (self.upper == math.inf or self.body.is_convex) and (
            self.lower == -math.inf or self.body.is_concave
        )

    def holds(self, value: float, x: Point, tolerance: float) -> bool:
        """Whether the body's value is within tolerance of its own terms and the side in play."""
        side = min(max(value, self.lower), self.upper)
        return abs(value - side) <= tolerance * (self.body.size(x) + abs(side))


@dataclass(frozen=True)
class Entry:
    """Nonzero when any member is. The largest member then reaches the magnitude."""

    members: tuple[Affine, ...]
    magnitude: float = 0.0

    def is_nonzero(self, x: Point, tolerance: float) -> bool:
        # The tolerance excuses cancellation only: a lone variable must be exactly zero.
        return any(abs(member.at(x)) > tolerance * member.size(x) for member in self.members)

    def reaches_magnitude(self, x: Point, tolerance: float) -> bool:
        return any(abs(m.at(x)) + tolerance * m.size(x) >= self.magnitude for m in self.members)


@dataclass(frozen=True)
class Limit:
    entries: tuple[Entry, ...]
    kappa: int
    at_least: int = 0

    def holds(self, x: Point, tolerance: float) -> bool:
        nonzero = [entry for entry in self.entries if entry.is_nonzero(x, tolerance)]
        return self.at_least <= len(nonzero) <= self.kappa and all(
            entry.reaches_magnitude(x, tolerance) for entry in nonzero
        )


@dataclass(frozen=True)
class Description:
    variables: tuple[Variable, ...]
    objective: Function
    rows: tuple[Row, ...] = ()
    limits: tuple[Limit, ...] = ()
    start: tuple[float, ...] | None = None
    # The point that the model was drawn around. It is checked before it is believed.
    planted: tuple[float, ...] | None = None
    # The objective falls for ever along this from the planted point. With none, it is bounded.
    ray: tuple[float, ...] | None = None
    # Negative to maximise.
    objective_unit: float = 1.0
    # Written in place of each infinite bound and side.
    infinity: float = math.inf
    # Squares in the objective are multiplied out, as in x'Qx.
    expanded: bool = False
    # The limits are the members of one indexed component.
    indexed: bool = False
    features: tuple[str, ...] = ()

    @property
    def is_convex(self) -> bool:
        """Apart from the limits."""
        return self.objective.is_convex and all(row.is_convex for row in self.rows)

    def allows(self, x: Point, tolerance: float) -> bool:
        return (
            all(v.lower <= value <= v.upper for v, value in zip(self.variables, x, strict=True))
            and all(row.holds(row.body.value(x), x, tolerance) for row in self.rows)
            and all(limit.holds(x, tolerance) for limit in self.limits)
        )
