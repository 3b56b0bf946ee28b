"""Gives every counted expression a column, so that limits and sets hold nothing but variables."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import AbsExpression

from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.numerics.matrices import Indices
from pyomo_cc.translate.builder import Value
from pyomo_cc.translate.reader import Reader
from pyomo_cc.translate.terms import Terms, identity


@dataclass(frozen=True)
class Lifted:
    """An expression or a fixed variable, for which a column of its own stands in."""

    column: int
    row: int | None
    """The constraint ``expression - column == 0``; None if the expression is constant."""
    declaration: Declaration | None
    entry: int
    source: Any = None
    """The expression itself, unless it is an entry."""

    @property
    def name(self) -> str:
        if self.declaration is None:
            return str(self.source)
        return f"{self.declaration.label(self.entry)} in {self.declaration.component.name}"


class Lifting:
    def __init__(self, reader: Reader, first_row: int) -> None:
        self._reader = reader
        self._columns: dict[Any, int] = {}
        self.next_row = first_row
        self.lifted: list[Lifted] = []
        self.bounds: list[tuple[float, float]] = []

    def member_columns(self, declaration: Declaration) -> Indices:
        reader = self._reader
        columns: list[int] = []
        alone: set[int] = set()
        for entry, members in enumerate(declaration.members):
            for member in members:
                if not reader.is_free(member):
                    member = self._without_abs(member)
                if reader.is_free(member):
                    column = reader.column(member)
                else:
                    value = reader.kinks.as_part(member, reader.read(member))
                    column = self._lift(value, declaration, entry)
                if len(members) == 1:
                    # Aggregated entries are one variable, and each needs a column to count.
                    if column in alone:
                        column = self._add(reader.read(member), declaration, entry)
                    alone.add(column)
                columns.append(column)
        return np.array(columns, dtype=np.intp)

    def column_of(self, source: Any) -> int:
        """For a variable kappa, or a member of a set."""
        if self._reader.is_free(source):
            return self._reader.column(source)
        return self._add(self._reader.read(source), None, 0, source)

    def _without_abs(self, member: Any) -> Any:
        """An entry is as far from zero as its absolute value is."""
        inner = member
        while getattr(inner, "is_named_expression_type", bool)():
            inner = inner.expr
        is_absolute = isinstance(inner, AbsExpression) and not self._reader.kinks.keeps(inner)
        return inner.arg(0) if is_absolute else member

    def _lift(self, value: Value, declaration: Declaration, entry: int) -> int:
        key = identity(value)
        match key:
            case (0.0, (column, 1.0 | -1.0)) if column in self._reader.kinks.by_column:
                return column
        if key not in self._columns or not isinstance(value, Terms):
            self._columns[key] = self._add(value, declaration, entry)
        return self._columns[key]

    def _add(
        self, value: Value, declaration: Declaration | None, entry: int, source: Any = None
    ) -> int:
        column, row = self._reader.new_column(), None
        if isinstance(value, Terms):
            self._reader.builder.add_row(Terms().add(1.0, value).add_linear(-1.0, column))
            row, self.next_row = self.next_row, self.next_row + 1
            self.bounds.append((-math.inf, math.inf))
        else:
            self.bounds.append((value, value))
        self.lifted.append(Lifted(column, row, declaration, entry, source))
        return column
