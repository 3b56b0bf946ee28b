"""A model as plain data, in well-scaled base units and always minimised.

Units, the sense and idle bounds only say how the model is written for cc_salm.
"""

import itertools
import math
from dataclasses import dataclass

from benchmarks.judges.functions import OUTERS, Affine, Function, Kink, Point, Term, linear


@dataclass(frozen=True)
class Variable:
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0
    # Whole in its own unit, so a multiple of 1 / unit here.
    integer: bool = False

    def rounded(self, value: float) -> float:
        return round(value * self.unit) / self.unit if self.integer else value

    def allows(self, value: float) -> bool:
        return self.lower <= value <= self.upper and value == self.rounded(value)


@dataclass(frozen=True)
class Condition:
    """A row is in force only while this binary has this value."""

    binary: int
    value: int
    big_m: float | None
    # Unless a Disjunction holds the row: `side + M * (1 - y)`, or "expanded", `side + M - M * y`.
    spelling: str = "factored"


@dataclass(frozen=True)
class Disjunction:
    """The rows under these binaries are written as Disjuncts, and transformed."""

    binaries: tuple[int, ...]
    method: str
    big_m: float | None


@dataclass(frozen=True)
class Row:
    body: Function
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0
    when: Condition | None = None
    # Written as `sqrt(body) <= sqrt(upper)`.
    under_a_root: bool = False

    def is_in_force(self, x: Point) -> bool:
        return self.when is None or round(x[self.when.binary]) == self.when.value

    @property
    def blur(self) -> float:
        """A few roundings of its big M."""
        return 8 * math.ulp(self.when.big_m) if self.when and self.when.big_m else 0.0

    @property
    def is_convex(self) -> bool:
        return (self.upper == math.inf or self.body.is_convex) and (
            self.lower == -math.inf or self.body.is_concave
        )

    def holds(self, value: float, x: Point, tolerance: float, margin: float = 0.0) -> bool:
        """Whether the body's value is within tolerance of its own terms and the side in play."""
        side = min(max(value, self.lower), self.upper)
        is_met = abs(value - side) <= tolerance * (self.body.size(x) + abs(side)) + margin
        return is_met or not self.is_in_force(x)


@dataclass(frozen=True)
class Entry:
    """Nonzero when any member is. The largest member then reaches the magnitude."""

    members: tuple[Affine, ...]
    magnitude: float = 0.0
    # 1 or -1 to count only the members' positive or negative parts.
    side: int = 0
    # As for a Kink. With no side, the members are then written as absolute values.
    spelling: str | None = None

    def extent(self, member: Affine, x: Point) -> float:
        return max(self.side * member.at(x), 0.0) if self.side else abs(member.at(x))

    @property
    def at_zero(self) -> tuple[float, float]:
        """The range of each member while the entry is zero."""
        return -math.inf if self.side > 0 else 0.0, math.inf if self.side < 0 else 0.0

    def beyond_magnitude(self, sign: int) -> tuple[float, float]:
        return (self.magnitude, math.inf) if sign > 0 else (-math.inf, -self.magnitude)

    def is_nonzero(self, x: Point, tolerance: float) -> bool:
        # The tolerance excuses cancellation only: a lone variable must be exactly zero.
        return any(self.extent(m, x) > tolerance * m.size(x) for m in self.members)

    def reaches_magnitude(self, x: Point, tolerance: float) -> bool:
        return any(
            self.extent(m, x) + tolerance * m.size(x) >= self.magnitude for m in self.members
        )


@dataclass(frozen=True)
class Limit:
    entries: tuple[Entry, ...]
    kappa: int
    at_least: int = 0
    # The variable that is written as kappa. If there is one, or none is stated, `kappa` is idle.
    count: int | None = None
    states_kappa: bool = True

    def holds(self, x: Point, tolerance: float) -> bool:
        nonzero = [entry for entry in self.entries if entry.is_nonzero(x, tolerance)]
        most = self.kappa if self.count is None else x[self.count] + tolerance * len(nonzero)
        return self.at_least <= len(nonzero) <= most and all(
            entry.reaches_magnitude(x, tolerance) for entry in nonzero
        )


@dataclass(frozen=True)
class OrderedSet:
    """At most `level` of these variables are nonzero, and they are neighbours."""

    level: int
    members: tuple[int, ...]
    # Listed by index, with weights that give the order.
    by_weight: bool = False

    def zeros_near(self, x: Point) -> list[int]:
        """The members outside the neighbours that hold the most."""
        windows = [self.members[k : k + self.level] for k in range(len(self.members))]
        kept = max(windows, key=lambda window: sum(abs(x[i]) for i in window))
        return [i for i in self.members if i not in kept]

    def holds(self, x: Point) -> bool:
        return not any(x[i] for i in self.zeros_near(x))


@dataclass(frozen=True)
class Table:
    """A Piecewise: the output is on ("EQ"), above ("LB") or below ("UB") the interpolation."""

    input: int
    output: int
    points: tuple[float, ...]
    values: tuple[float, ...]
    relation: str
    representation: str

    @property
    def row(self) -> Row:
        """The same, with a hinge at each inner point."""
        corners = itertools.pairwise(zip(self.points, self.values, strict=True))
        slopes = [(v - u) / (b - a) for (a, u), (b, v) in corners]
        body = linear({self.output: -1.0}, self.values[0])
        body += linear({self.input: 1.0}, -self.points[0]).times(slopes[0])
        for point, (left, right) in zip(self.points[1:], itertools.pairwise(slopes), strict=False):
            hinge = Kink("max", (linear({self.input: 1.0}, -point), linear({})))
            body += Function((Term("linear", hinge, right - left),))
        lower = -math.inf if self.relation == "LB" else 0.0
        return Row(body, lower, math.inf if self.relation == "UB" else 0.0)


@dataclass(frozen=True)
class Description:
    variables: tuple[Variable, ...]
    objective: Function
    rows: tuple[Row, ...] = ()
    limits: tuple[Limit, ...] = ()
    sets: tuple[OrderedSet, ...] = ()
    tables: tuple[Table, ...] = ()
    disjunctions: tuple[Disjunction, ...] = ()
    start: tuple[float, ...] | None = None
    # The model is solved before the solve that is judged: "as it is", or "without its limits".
    solved_before: str | None = None
    # The point that the model was drawn around. It is checked before it is believed.
    planted: tuple[float, ...] | None = None
    # The objective falls for ever along this from the planted point. With none, it is bounded.
    ray: tuple[float, ...] | None = None
    # Negative to maximise.
    objective_unit: float = 1.0
    # The objective is written inside this one of OUTERS.
    outer: str | None = None
    # Written in place of each infinite bound and side.
    infinity: float = math.inf
    # Squares in the objective are multiplied out, as in x'Qx.
    expanded: bool = False
    # The limits are the members of one indexed component.
    indexed: bool = False
    features: tuple[str, ...] = ()

    @property
    def all_rows(self) -> tuple[Row, ...]:
        return (*self.rows, *(table.row for table in self.tables))

    @property
    def is_convex(self) -> bool:
        """Apart from the limits, integers, sets and tables."""
        return self.objective.is_convex and all(row.is_convex for row in self.rows)

    def base_objective(self, written: float) -> float:
        value = written / self.objective_unit
        return OUTERS[self.outer].inverse(value) if self.outer and math.isfinite(value) else value

    def allows(self, x: Point, tolerance: float) -> bool:
        return (
            all(v.allows(value) for v, value in zip(self.variables, x, strict=True))
            and all(row.holds(row.body.value(x), x, tolerance) for row in self.all_rows)
            and all(ordered.holds(x) for ordered in self.sets)
            and all(limit.holds(x, tolerance) for limit in self.limits)
        )
