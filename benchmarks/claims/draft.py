"""A model while it is being drawn, around a planted point that keeps it feasible."""

import math
import random
from collections.abc import Iterable, Mapping
from typing import Any

from benchmarks.claims.description import Limit, OrderedSet, Row, Table, Variable
from benchmarks.claims.functions import Affine, Function


class Draft:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.variables: list[Variable] = []
        self.planted: list[float] = []
        self.counted: list[int] = []
        self.objective = Function()
        self.rows: list[Row] = []
        self.limits: list[Limit] = []
        self.sets: list[OrderedSet] = []
        self.tables: list[Table] = []
        self.features: list[str] = []

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def number(self, low: float, high: float) -> float:
        """Three digits, as data has, and never zero."""
        return float(f"{self.random.uniform(low, high):.3g}")

    def signed(self, low: float, high: float) -> float:
        return self.random.choice((-1, 1)) * self.number(low, high)

    def some(self, indices: Iterable[int], least: int = 2) -> list[int]:
        pool = list(indices)
        count = self.random.randint(min(least, len(pool)), len(pool))
        return sorted(self.random.sample(pool, count))

    def form(self, indices: Iterable[int], scale: float = 1.0, constant: float = 0.0) -> Affine:
        return Affine({i: self.signed(0.1 * scale, scale) for i in indices}, constant)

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
        if relation == "==":
            self.rows.append(Row(body, value, value))
            return
        lower = -math.inf if relation == "<=" else round(value - self.number(0.02, 0.8), 3)
        upper = math.inf if relation == ">=" else round(value + self.number(0.02, 0.8), 3)
        self.rows.append(Row(body, lower, upper))

    @property
    def nonnegative(self) -> list[int]:
        return [i for i in self.counted if self.variables[i].lower >= 0]
