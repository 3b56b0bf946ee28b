"""A model while it is being drawn, around a planted point that keeps it feasible."""

import math
import random
from collections.abc import Iterable, Mapping
from typing import Any

from benchmarks.judges.description import Disjunction, Limit, OrderedSet, Row, Table, Variable
from benchmarks.judges.functions import Affine, Function


class Draft:
    def __init__(self, seed: int, size: str = "small") -> None:
        self.random, self.size = random.Random(seed), size
        self.is_typed = self.chance(0.4)
        """Its data are as people type them: round numbers, zeros, and sides that fit exactly."""
        self.variables: list[Variable] = []
        self.planted: list[float] = []
        self.counted: list[int] = []
        self.objective = Function()
        self.outer: str | None = None
        self.rows: list[Row] = []
        self.limits: list[Limit] = []
        self.sets: list[OrderedSet] = []
        self.tables: list[Table] = []
        self.disjunctions: list[Disjunction] = []
        self.features: list[str] = ["typed data"] * self.is_typed

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def number(self, low: float, high: float) -> float:
        """Three digits, as data has, or one if that is in the range. Never zero."""
        drawn = self.random.uniform(low, high)
        typed = round(drawn, 1) or float(f"{drawn:.1g}")
        return typed if self.is_typed and low <= typed <= high else float(f"{drawn:.3g}")

    def signed(self, low: float, high: float) -> float:
        return self.random.choice((-1, 1)) * self.number(low, high)

    def some(self, indices: Iterable[int], least: int = 2) -> list[int]:
        pool = list(indices)
        count = self.random.randint(min(least, len(pool)), len(pool))
        return sorted(self.random.sample(pool, count))

    def form(self, indices: Iterable[int], scale: float = 1.0, constant: float = 0.0) -> Affine:
        coefficients = {i: self.signed(0.1 * scale, scale) for i in indices}
        if self.is_typed:
            coefficients |= {i: 0.0 for i in list(coefficients)[1:] if self.chance(0.1)}
        return Affine(coefficients, constant)

    def positive(self, indices: Iterable[int]) -> dict[int, float]:
        return {i: self.number(0.2, 2) for i in indices}

    def pick(self, weights: Mapping[Any, float]) -> Any:
        """One of the functions that draw a feature. Its name is recorded."""
        (feature,) = self.random.choices(list(weights), list(weights.values()))
        self.features.append(feature.__name__)
        return feature

    def add_variable(self, value: float, lower: float = -math.inf, upper: float = math.inf) -> int:
        self.variables.append(Variable(lower, upper))
        self.planted.append(value)
        return len(self.variables) - 1

    def add_integer(self, value: float, lower: float, upper: float) -> int:
        index = self.add_variable(float(value))
        self.variables[index] = Variable(lower, upper, integer=True)
        return index

    def add_row(self, body: Function, relation: str) -> None:
        """Adds a row that holds at the planted point: "==", "<=", ">=" or "range"."""
        value = body.value(self.planted)
        # Typed, 0.1 + 0.2 is 0.3. A witness must still hold to 1e-14.
        if self.is_typed and abs(round(value, 8) - value) <= 1e-15 * body.size(self.planted):
            value = round(value, 8)
        if self.is_typed and relation in ("<=", ">=") and body.is_linear and self.chance(0.4):
            self.rows.append(Row(body, **{"upper" if relation == "<=" else "lower": value}))
            return
        if relation == "==":
            self.rows.append(Row(body, value, value))
            return
        lower = -math.inf if relation == "<=" else round(value - self.number(0.02, 0.8), 3)
        upper = math.inf if relation == ">=" else round(value + self.number(0.02, 0.8), 3)
        self.rows.append(Row(body, lower, upper))

    @property
    def nonnegative(self) -> list[int]:
        return [i for i in self.counted if self.variables[i].lower >= 0]
