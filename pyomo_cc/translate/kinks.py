"""Gives each abs, max and min a variable, and decides how that is tied to its pieces."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import ROUNDING, sum_without_rounding
from pyomo_cc.problem.activity import least_activity
from pyomo_cc.problem.kinks import Kinks, nesting_levels
from pyomo_cc.problem.monotonicity import Monotonicity, Role
from pyomo_cc.problem.problem import Problem
from pyomo_cc.translate.builder import Builder, Value
from pyomo_cc.translate.terms import Terms, identity

# Between nonlinear functions no relaxation guides the choice of sides. For more than so many,
# a local solver that steps across the kinks does better than trying the sides in turn.
_MOST_CURVED_CHOICES = 10


class Treatment(Enum):
    EPIGRAPH = auto()
    """The variable is at least each piece."""
    CHOICE = auto()
    """And it equals one of them."""
    KEPT = auto()
    """It has no variable, and stays in the functions as it is."""


Treatments = Mapping[int, Treatment]
"""By the id of the expression node."""


@dataclass(eq=False)
class Kink:
    column: int
    floor: float
    pieces: list[Value]
    sides: list[int]
    """Of a choice, the two variables of which one is zero: slacks of pieces, or the kink."""
    component: Any
    nodes: list[int] = field(default_factory=list)
    argument: Terms | None = None
    """Of an abs."""


class KinkTable:
    def __init__(self, new_column: Callable[[], int], treatments: Treatments) -> None:
        self._new_column, self._treatments = new_column, treatments
        self._known: dict[Any, Kink] = {}
        self.by_column: dict[int, Kink] = {}
        self.component: Any = None
        """The one that is being read."""

    def keeps(self, node: Any) -> bool:
        return self._treatment(node) is Treatment.KEPT

    def _treatment(self, node: Any) -> Treatment:
        try:
            return self._treatments[id(node)]
        except KeyError:
            return Treatment.EPIGRAPH

    def absolute(self, node: Any, argument: Terms) -> Terms:
        if self._treatment(node) is Treatment.CHOICE:
            # As its two parts, which one row ties to the argument and so to its range.
            positive = self._variable(node, [argument, 0.0], 0.0)
            return positive.add_linear(1.0, self.by_column[positive.columns[0]].sides[0])
        variable = self._variable(node, [argument, Terms().add(-1.0, argument)], 0.0)
        self.by_column[variable.columns[0]].argument = argument
        return variable

    def extreme(self, node: Any, operands: Sequence[Value], sign: float) -> Terms:
        """The largest operand or, with a negative sign, the least."""
        varying = [operand for operand in operands if isinstance(operand, Terms)]
        pieces: list[Value] = [part if sign > 0 else Terms().add(-1.0, part) for part in varying]
        if constants := [sign * operand for operand in operands if not isinstance(operand, Terms)]:
            floor = max(constants) + 0.0
            pieces.append(floor)
        else:
            floor = 0.0 if len(varying) == 2 and ratio(*varying) < 0 else -math.inf
        if self._treatment(node) is Treatment.CHOICE and (len(pieces) > 2 or floor):
            return Terms().add(sign, self._in_pairs(node, pieces))
        return Terms().add(sign, self._variable(node, pieces, floor))

    def _in_pairs(self, node: Any, pieces: list[Value]) -> Any:
        """By ``max(a, b) = b + max(a - b, 0)``. A set can say that one of two slacks is zero."""
        if len(pieces) == 1:
            return pieces[0]
        middle = len(pieces) // 2
        first, second = (self._in_pairs(node, half) for half in (pieces[:middle], pieces[middle:]))
        excess = self._variable(node, [difference(first, second), 0.0], 0.0)
        return difference(excess, difference(0.0, second))

    def as_part(self, node: Any, value: Value) -> Value:
        """``(e + abs(e)) / 2`` and its like as one max or min. Anything else stays as it is."""
        if not isinstance(value, Terms) or not self.by_column or self.keeps(node):
            return value
        match [term for term in _by_term(value).items() if term[0] in self.by_column]:
            case [(column, weight)] if (argument := self.by_column[column].argument) is not None:
                share = ratio(difference(value, Terms().add_linear(weight, column)), argument)
                if abs(share) == abs(weight):
                    part = Terms().add(2 * share, argument)
                    return self.extreme(node, [part, 0.0], math.copysign(1.0, weight))
        return value

    def _variable(self, node: Any, pieces: list[Value], floor: float) -> Terms:
        treatment = self._treatment(node)
        if (key := (treatment, *map(identity, pieces))) not in self._known:
            column, sides = self._new_column(), []
            is_choice, has_constant = treatment is Treatment.CHOICE, isinstance(pieces[-1], float)
            if has_constant:
                pieces, sides = pieces[:-1], [column] * is_choice  # its bound says as much
            if is_choice:
                sides = [self._new_column() for _ in pieces] + sides
            kink = Kink(column, floor, pieces, sides, self.component)
            self._known[key] = self.by_column[column] = kink
        self._known[key].nodes.append(id(node))
        return Terms().add_linear(1.0, self._known[key].column)


def add_pieces(builder: Builder, table: Sequence[Kink]) -> list[tuple[float, float]]:
    """Add a row for each piece, and return the sides of those rows."""
    sides = []
    for kink in table:
        for number, piece in enumerate(kink.pieces):
            row = difference(piece, Terms().add_linear(1.0, kink.column))
            builder.add_row(row.add_linear(1.0, kink.sides[number]) if kink.sides else row)
            sides.append((0.0 if kink.sides else -math.inf, 0.0))
    return sides


def column_bounds(table: Sequence[Kink]) -> dict[int, tuple[float, float]]:
    """Of the kinks and their slacks."""
    bounds = {side: (0.0, math.inf) for kink in table for side in kink.sides}
    return bounds | {kink.column: (kink.floor, math.inf) for kink in table}


def placed(
    table: Sequence[Kink], functions: Functions, position: Indices, first_row: int
) -> Kinks | None:
    """In the finished problem, where column ``j`` has become ``position[j]``."""
    if not table:
        return None
    columns = position[[kink.column for kink in table]]
    owners = np.repeat(np.arange(len(table)), [len(kink.pieces) for kink in table])
    slacks = [
        position[kink.sides[number]] if kink.sides else -1
        for kink in table
        for number in range(len(kink.pieces))
    ]
    rows, floors = first_row + np.arange(len(owners)), np.array([kink.floor for kink in table])
    pieces = rows, owners, np.array(slacks, dtype=np.intp)
    return Kinks(columns, floors, nesting_levels(functions, columns, *pieces), *pieces)


def ratio(first: Value, second: Value) -> float:
    """The number by which the second is multiplied to give the first; zero if there is none."""
    above, below = _by_term(first), _by_term(second)
    if not below or above.keys() != below.keys():
        return 0.0
    ratios = [above[term] / weight for term, weight in below.items()]
    return ratios[0] if max(ratios) - min(ratios) <= ROUNDING * abs(ratios[0]) else 0.0


def difference(first: Value, second: Value) -> Terms:
    result = Terms()
    for sign, value in ((1.0, first), (-1.0, second)):
        result.add(sign, value if isinstance(value, Terms) else Terms(value))
    return result


def _by_term(value: Value) -> dict[Any, float]:
    terms = value if isinstance(value, Terms) else Terms(value)
    sums: dict[Any, float] = defaultdict(float, {None: terms.constant})
    for scale, part in terms.parts():
        pairs = map(frozenset, zip(part.lefts, part.rights, strict=True))
        for term, weight in (
            *zip(part.columns, part.coefficients, strict=True),
            *zip(pairs, part.weights, strict=True),
            *(((step,), weight) for weight, step in part.steps),
        ):
            sums[term] = sum_without_rounding(sums[term], scale * weight)
    return {term: weight for term, weight in sums.items() if weight}


def choose_treatments(problem: Problem, table: Sequence[Kink]) -> Treatments:
    """From the problem in which every kink is an epigraph. Empty if that is exact."""
    if problem.kinks is None:
        return {}
    roles = _roles(problem)
    is_choice = roles & Role.HARMS_BY_FALLING > 0
    is_kept = roles & Role.CONDITIONAL > 0
    is_curved = is_choice & ~is_kept & (roles & Role.CURVED > 0)
    if is_curved.sum() > _MOST_CURVED_CHOICES:
        is_kept |= is_curved
    return {
        node: Treatment.KEPT if is_kept[number] else Treatment.CHOICE
        for number in np.flatnonzero(is_choice | is_kept).tolist()
        for node in table[number].nodes
    }


def _roles(problem: Problem) -> Indices:
    """Per kink. A piece has the role of its kink, so the outermost come first."""
    kinks, functions, entries = problem.kinks, problem.functions, problem.entries
    assert kinks
    lower = problem.lower.copy()
    lower[kinks.columns] = kinks.ranges(functions, problem.lower, problem.upper)[0]
    monotonicity = Monotonicity(functions, lower, problem.upper, kinks.columns)
    has_lower = np.isfinite(problem.row_lower) & ~_has_idle_lower_side(problem, lower)
    is_law = (problem.row_lower == problem.row_upper) & ~functions.is_affine[1:]
    of_rows = Role.HARMS_BY_RISING * np.isfinite(problem.row_upper)
    of_rows = of_rows | Role.HARMS_BY_FALLING * has_lower | Role.CURVED * is_law
    of_rows[kinks.rows] = 0

    # A count is harmed by a rise from zero. A magnitude, or a way up to zero, is by a fall too.
    own = Role.HARMS_BY_RISING * problem.counted | Role.HARMS_BY_FALLING * (
        problem.counted & (lower < 0)
    )
    own[entries.members[entries.magnitudes[entries.owners] > 0]] |= Role.HARMS_BY_FALLING
    roles = own[kinks.columns]
    for chosen, pieces in reversed(kinks.by_level):
        roles[chosen] |= monotonicity.roles(np.r_[Role.HARMS_BY_RISING, of_rows])[chosen]
        of_rows[kinks.rows[pieces]] = roles[kinks.owners[pieces]]
    roles[kinks.owners[~functions.is_affine[kinks.rows + 1]]] |= Role.CURVED
    return roles


def _has_idle_lower_side(problem: Problem, lower: Vector) -> Mask:
    """Per constraint; such as ``0 <= sum(abs(x)) <= 2``."""
    functions = problem.functions
    least = functions.constants + least_activity(functions.linear, lower, problem.upper)
    return functions.is_affine[1:] & (least[1 : functions.count] >= problem.row_lower)
