"""Turns a Pyomo model into a Problem, and keeps the way back."""

import contextlib
import gc
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cc.modeling.declaration import (
    Declaration,
    fixed_by_tnlp,
    own_constraints,
    read_declarations,
)
from pyomo_cc.modeling.zeros import term_size
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.memory import DEFAULT_MEMORY_LIMIT
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.problem.problem import Limit, Problem
from pyomo_cc.translate import screening
from pyomo_cc.translate.builder import Value
from pyomo_cc.translate.reader import Reader, UnreadableError
from pyomo_cc.translate.terms import Terms

logger = logging.getLogger("pyomo_cc")


@dataclass(frozen=True)
class Lifted:
    """A counted expression or fixed variable, for which a column of its own stands in."""

    column: int
    row: int | None
    """The constraint ``expression - column == 0``; None if the expression is constant."""
    declaration: Declaration
    entry: int

    @property
    def name(self) -> str:
        return f"{self.declaration.label(self.entry)} in {self.declaration.component.name}"


@dataclass(frozen=True, eq=False)
class Translation:
    """``problem.limits`` follow ``declarations``.

    The lifted columns come after ``variables``, and their rows after ``constraints``.
    """

    problem: Problem
    objective: Any
    """The active Objective, or a ``screening.NoObjective``."""
    sign: float
    """The model's objective is ``sign`` times the problem's."""
    variables: list[Any]
    constraints: list[Any]
    declarations: list[Declaration]
    lifted: list[Lifted]

    def variable_name(self, column: int) -> str:
        if column < len(self.variables):
            return self.variables[column].name
        return self.lifted[column - len(self.variables)].name

    def constraint_name(self, row: int) -> str:
        if row < len(self.constraints):
            return self.constraints[row].name
        return next(item.name for item in self.lifted if item.row == row)

    def current_values(self) -> Vector:
        """The values of ``variables``; NaN where there is none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def lift(self, values: Vector) -> Vector:
        """The point of the problem at which ``variables`` take these values."""
        x = np.r_[values, np.zeros(len(self.lifted))]
        if self.lifted:
            with np.errstate(all="ignore"):
                rows = self.problem.functions.at(x).values[1:]
            for item in self.lifted:
                constant = self.problem.lower[item.column]
                x[item.column] = constant if item.row is None else rows[item.row]
        return x


def translate(
    model: Any,
    *,
    transformed: bool = False,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    tolerance: float = FEASIBILITY,
    checkpoint: Callable[[], None] = lambda: None,
) -> Translation:
    """Read the model as it is now, without changing it.

    With ``transformed``, read it as it was before this package's transformations.
    ``tolerance`` is that of the feasibility check. ``checkpoint`` is called now and then, and may
    raise to give up.
    """
    screening.check_components(model)
    objective = screening.only_objective(model)
    sign = 1.0 if objective.is_minimizing() else -1.0
    declarations = read_declarations(model, transformed=transformed)
    constraints = list(own_constraints(model, transformed=transformed))
    with _no_garbage_collection():
        declared = list(model.component_data_objects(pyo.Var, descend_into=True))
        reader = Reader(declared, fixed_by_tnlp(model) if transformed else (), checkpoint)
        builder = reader.builder
        with _blaming(reader, "Objective", objective):
            builder.add_row(builder.multiply(sign, reader.read(objective.expr)))
        row_bounds = [_read_constraint(reader, row, tolerance) for row in constraints]
        lifting = _Lifting(reader, len(constraints))
        members = [lifting.member_columns(declaration) for declaration in declarations]

        used = np.unique(np.concatenate([builder.used_columns(), *members]))
        own = [column for column in used if reader.variables[column] is not None]
        order = np.array(own + [item.column for item in lifting.lifted], dtype=np.intp)
        position = np.zeros(len(reader.variables), dtype=np.intp)
        position[order] = np.arange(len(order))
        functions = builder.finish(position, len(order), memory_limit)
        variables = [reader.variables[column] for column in own]

    root, referenced = model.model() or model, set(map(id, declared))
    for variable in variables:
        screening.check_variable(variable, root, referenced)
    bounds = [_variable_bounds(variable) for variable in variables] + lifting.bounds
    row_bounds += [(0.0, 0.0)] * (functions.count - 1 - len(constraints))
    lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
    row_lower, row_upper = np.array(row_bounds, dtype=float).reshape(-1, 2).T.copy()
    limits = tuple(
        _limit(declaration, position[columns])
        for declaration, columns in zip(declarations, members, strict=True)
    )
    lifted = [
        Lifted(int(position[item.column]), item.row, item.declaration, item.entry)
        for item in lifting.lifted
    ]
    problem = Problem(functions, lower, upper, row_lower, row_upper, limits)
    return Translation(problem, objective, sign, variables, constraints, declarations, lifted)


class _Lifting:
    """Gives every member of an entry a column, so that limits count nothing but variables."""

    def __init__(self, reader: Reader, first_row: int) -> None:
        self._reader = reader
        self._next_row = first_row
        self._columns: dict[Any, int] = {}
        self.lifted: list[Lifted] = []
        self.bounds: list[tuple[float, float]] = []

    def member_columns(self, declaration: Declaration) -> Indices:
        reader = self._reader
        columns: list[int] = []
        alone: set[int] = set()
        with _blaming(reader, "CardinalityConstraint", declaration.component):
            for entry, members in enumerate(declaration.members):
                for member in members:
                    if reader.is_free(member):
                        column = reader.column(member)
                    else:
                        column = self._lift(reader.read(member), declaration, entry)
                    if len(members) == 1:
                        # Aggregated entries are one variable, and each needs a column to count.
                        if column in alone:
                            column = self._add(reader.read(member), declaration, entry)
                        alone.add(column)
                    columns.append(column)
        return np.array(columns, dtype=np.intp)

    def _lift(self, value: Value, declaration: Declaration, entry: int) -> int:
        key = _identity(value)
        if key not in self._columns or not isinstance(value, Terms):
            self._columns[key] = self._add(value, declaration, entry)
        return self._columns[key]

    def _add(self, value: Value, declaration: Declaration, entry: int) -> int:
        column, row = self._reader.new_column(), None
        if isinstance(value, Terms):
            self._reader.builder.add_row(Terms().add(1.0, value).add_linear(-1.0, column))
            row, self._next_row = self._next_row, self._next_row + 1
            self.bounds.append((-math.inf, math.inf))
        else:
            self.bounds.append((value, value))
        self.lifted.append(Lifted(column, row, declaration, entry))
        return column


def _identity(value: Value) -> Any:
    """Equal for a trade that two limits each spell out, so that they count one column."""
    if isinstance(value, Terms) and value.degree == 1 and not value.links:
        return value.constant, *sorted(zip(value.columns, value.coefficients, strict=True))
    return value


def _limit(declaration: Declaration, members: Indices) -> Limit:
    lengths = np.array([len(group) for group in declaration.members], dtype=np.intp)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    magnitudes = np.array(declaration.magnitudes, dtype=float)
    kappa = min(declaration.kappa, len(lengths))  # a larger one may not fit in an array
    return Limit(kappa, declaration.at_least, members, owners, magnitudes)


def _read_constraint(reader: Reader, constraint: Any, tolerance: float) -> tuple[float, float]:
    with _blaming(reader, "Constraint", constraint):
        lower, body, upper = constraint.to_bounded_expression()
        value = reader.read(body)
        low, high = _interval(*(pyo.value(bound) for bound in (lower, upper)))
    if not isinstance(value, Terms):
        # Where all variables are fixed, the terms are known only here, and nothing can mend them.
        nearest = min(max(value, low), high)
        if value != nearest and abs(value - nearest) <= tolerance * term_size(body):
            value = nearest
    reader.builder.add_row(value)
    return low, high


def _variable_bounds(variable: Any) -> tuple[float, float]:
    try:
        return _interval(*variable.bounds)
    except ValueError as error:
        raise ValueError(
            f"Variable '{variable.name}' has a bound that is NaN or has no value. "
            "Give it a number, or None for no bound."
        ) from error


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    low = -math.inf if lower is None else float(lower)
    high = math.inf if upper is None else float(upper)
    if not (low < math.inf and high > -math.inf):
        raise UnreadableError(
            f"has the bounds [{low}, {high}]. Give each a finite number, or None for no bound."
        )
    return low, high


@contextlib.contextmanager
def _blaming(reader: Reader, kind: str, component: Any) -> Iterator[None]:
    """Put the component's name to what the reader finds."""
    warned = set(reader.nonsmooth)
    try:
        yield
    except UnreadableError as error:
        screening.refuse_copied_limits(getattr(component, "expr", None))
        raise ValueError(f"{kind} '{component.name}' {error}") from None
    if found := reader.nonsmooth - warned:
        logger.warning(
            "%s '%s' uses %s, which is not smooth. The solver takes one-sided derivatives, and "
            "may stall where the answer lies on a kink.",
            *(kind, component.name, " and ".join(sorted(found))),
        )


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    # Each collection would walk the whole model, and reading makes no cycles.
    was_enabled = gc.isenabled()
    if was_enabled:
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
