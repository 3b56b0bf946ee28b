"""Turns a Pyomo model into a numeric `Problem`, and keeps the way back to its components."""

import contextlib
import gc
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import AbsExpression

from pyomo_cc.modeling.declaration import (
    Declaration,
    constraints_without_guards,
    fixed_by_tnlp,
    read_declarations,
)
from pyomo_cc.modeling.guard import violations_in
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.process import undone_by
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.numerics.work import DEFAULT_MEMORY_LIMIT
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.translate.components import (
    check_components,
    check_variable,
    discrete_variables,
    members_by_weight,
    only_objective,
    ordered_sets,
    read_constraint,
    variable_bounds,
)
from pyomo_cc.translate.external import ExternalCall
from pyomo_cc.translate.kinks import (
    Treatment,
    Treatments,
    add_pieces,
    choose_treatments,
    column_bounds,
    kinks_as_arrays,
)
from pyomo_cc.translate.reader import Reader, UnreadableError, unwrapped
from pyomo_cc.translate.terms import Terms, Value, identity

logger = logging.getLogger("pyomo_cc")

_NOT_SMOOTH = (
    "%s '%s' uses %s, which may not be smooth and cannot be rewritten there. The solver takes "
    "one-sided derivatives, and may stall where the answer lies on a kink or a jump. %s"
)
_CONDITION_REMEDY = "If it does, write the condition with abs, max or min, a Piecewise or a binary."
_KINK_REMEDY = "If it does, smooth the kink, as sqrt(x**2 + 1e-8) does abs(x)."


@dataclass(frozen=True)
class Lifted:
    """An auxiliary column that stands for an expression or a fixed variable."""

    column: int
    row: int | None
    """The constraint ``expression - column == 0``; None if the expression is constant."""
    declaration: Declaration | None
    entry: int
    source: Any = None
    """The expression itself, unless it is an entry."""

    @property
    def name(self) -> str:
        """Return the name of what the column stands for, for use in a message."""
        if self.declaration is None:
            return str(self.source)
        return f"{self.declaration.label(self.entry)} in {self.declaration.component.name}"


@dataclass(frozen=True, eq=False)
class Translation:
    """A `Problem`, with the Pyomo components that its columns, rows and limits come from.

    The problem's columns are `variables`, then the `lifted` ones, then those of the kinks. Its rows
    are `constraints`, then the lifted ones, then the pieces of the kinks. Its limits are in the
    order of `declarations`, and its first special ordered sets are in that of `sets`.
    """

    problem: Problem
    objective: Any
    """The active Objective, or a `NoObjective`."""
    sign: float
    """The model's objective is ``sign`` times the problem's."""
    variables: list[Any]
    constraints: list[Any]
    declarations: list[Declaration]
    lifted: list[Lifted]
    sets: Sequence[Any] = ()
    kink_holders: Sequence[Any] = ()
    """For each kink, the component in which it was first met."""
    external_calls: Sequence[ExternalCall] = ()

    def variable_name(self, column: int) -> str:
        """Return the name of a column of the problem in the model's terms, for use in a message."""
        if column < len(self.variables):
            return self.variables[column].name
        if column < len(self.variables) + len(self.lifted):
            return self.lifted[column - len(self.variables)].name
        kinks = self.problem.kinks
        assert kinks
        owners = np.r_[
            np.flatnonzero(kinks.columns == column), kinks.owners[kinks.slacks == column]
        ]
        return self._kink_name(owners[0])

    def constraint_name(self, row: int) -> str:
        """Return the name of a constraint row of the problem in the model's terms."""
        if row < len(self.constraints):
            return self.constraints[row].name
        if (kinks := self.problem.kinks) and row >= kinks.rows[0]:
            return self._kink_name(kinks.owners[row - kinks.rows[0]])
        return next(item.name for item in self.lifted if item.row == row)

    def discrete_name(self, choice: int) -> str:
        """Return the name of a discrete condition. The integers come first, and then the sets."""
        discrete = self.problem.discrete
        if choice < len(discrete.integers):
            return f"integrality of {self.variable_name(discrete.integers[choice])}"
        if (number := choice - len(discrete.integers)) < len(self.sets):
            return self.sets[number].name
        return self.variable_name(discrete.members[discrete.owners == number][0])

    def _kink_name(self, kink: int) -> str:
        return f"an abs, max or min in {self.kink_holders[kink].name}"

    def current_values(self) -> Vector:
        """Return the values that `variables` have in the model now, with NaN where one has none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def lift(self, values: Vector) -> Vector:
        """Return the full point of the problem at which `variables` have these values.

        The columns of the kinks and of the lifted expressions are computed from them.
        """
        problem = self.problem
        x = np.r_[values, np.zeros(problem.size - len(values))]
        with np.errstate(all="ignore"):
            if problem.kinks:
                x = problem.kinks.completed(problem.functions, x)
            rows = problem.functions.at(x).values[1:] if self.lifted else x
        for item in self.lifted:
            x[item.column] = problem.lower[item.column] if item.row is None else rows[item.row]
        return x


def translate(
    model: Any,
    *,
    transformed: bool = False,
    keep_kinks: bool = False,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    tolerance: float = FEASIBILITY,
    checkpoint: Callable[[], None] = lambda: None,
) -> Translation:
    """Return the model as it is now as a numeric `Problem`, with the way back to its components.

    The model is not changed. With `transformed`, it is read as it was before this package's
    transformations. With `keep_kinks`, no abs, max or min is rewritten. `tolerance` is that of the
    feasibility check. `checkpoint` is called now and then, and may raise an error to give up.
    """
    check_components(model)
    treatments: Treatments = defaultdict(
        lambda: Treatment.KEPT if keep_kinks else Treatment.EPIGRAPH
    )
    # Each garbage collection would walk the whole model, and reading makes no cycles.
    with undone_by(gc.enable) if gc.isenabled() else contextlib.nullcontext():
        gc.disable()
        reading = _Reading(model, transformed, tolerance, checkpoint, treatments)
        translation = reading.finish(memory_limit)
        # Only the whole problem shows where an epigraph is not exact. Then it is read again.
        with np.errstate(all="ignore"):
            inexact = choose_treatments(translation.problem, reading.kinks)
        if inexact:
            treatments.update(inexact)
            reading = _Reading(model, transformed, tolerance, checkpoint, treatments)
            translation = reading.finish(memory_limit)
    for kind, component, functions in () if keep_kinks else reading.nonsmooth:
        remedy = _CONDITION_REMEDY if "Expr_if" in functions else _KINK_REMEDY
        logger.warning(_NOT_SMOOTH, kind, component.name, " and ".join(sorted(functions)), remedy)
    return translation


class _Reading:
    """One pass over the model. Its columns are numbered by the reader until `finish`."""

    def __init__(
        self,
        model: Any,
        transformed: bool,
        tolerance: float,
        checkpoint: Callable[[], None],
        treatments: Treatments,
    ) -> None:
        self._model, self._objective = model, only_objective(model)
        self._sign = 1.0 if self._objective.is_minimizing() else -1.0
        self._declarations = read_declarations(model, transformed=transformed)
        self._constraints = list(constraints_without_guards(model, transformed=transformed))
        self._declared = list(model.component_data_objects(pyo.Var, descend_into=True))
        freed = fixed_by_tnlp(model) if transformed else ()
        self._reader = reader = Reader(model, self._declared, freed, checkpoint, treatments)
        self.nonsmooth: list[tuple[str, Any, set[str]]] = []

        with self._attributed_to("Objective", self._objective):
            value = reader.read(self._objective.expr)
            reader.builder.add_row(reader.builder.multiply(self._sign, value))
        self._sides = []
        for constraint in self._constraints:
            with self._attributed_to("Constraint", constraint):
                self._sides.append(read_constraint(reader, constraint, tolerance))
        self._lifting = lifting = _Lifting(reader, len(self._constraints))
        self._members, self._counts = [], []
        for declaration in self._declarations:
            with self._attributed_to("CardinalityConstraint", declaration.component):
                self._members.append(lifting.member_columns(declaration))
                count = declaration.count
                self._counts.append(None if count is None else lifting.column_of(count))
        self._sets, self._ordered = ordered_sets(model, transformed=transformed), []
        for sos in self._sets:
            with self._attributed_to("SOSConstraint", sos):
                self._ordered.append(
                    [lifting.column_of(member) for member in members_by_weight(sos)]
                )
        self._sides += [(0.0, 0.0)] * (lifting.next_row - len(self._constraints))
        reader.long_sums.finish()
        self.kinks = list(reader.kinks.by_column.values())
        self._sides += add_pieces(reader.builder, self.kinks)

    def finish(self, memory_limit: float) -> Translation:
        """Drop the unused columns, put the others in their final order, and build the problem."""
        reader, lifting, kinks = self._reader, self._lifting, self.kinks
        counts = [column for column in self._counts if column is not None]
        other_columns = np.array([*counts, *itertools.chain(*self._ordered)], dtype=np.intp)
        used = np.unique(
            np.concatenate([reader.builder.used_columns(), other_columns, *self._members])
        )
        own = [column for column in used if reader.variables[column] is not None]
        of_kinks = column_bounds(kinks)
        order = np.array([*own, *(i.column for i in lifting.lifted), *of_kinks], dtype=np.intp)
        position = np.zeros(len(reader.variables), dtype=np.intp)
        position[order] = np.arange(len(order))
        functions = reader.builder.finish(position, len(order), memory_limit)

        variables = [reader.variables[column] for column in own]
        root, referenced = self._model.model() or self._model, set(map(id, self._declared))
        for variable in variables:
            check_variable(variable, root, referenced)
        bounds = [*map(variable_bounds, variables), *lifting.bounds, *of_kinks.values()]
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
        row_lower, row_upper = np.array(self._sides, dtype=float).reshape(-1, 2).T.copy()
        limits = tuple(
            _limit(declaration, position[members], None if count is None else int(position[count]))
            for declaration, members, count in zip(
                self._declarations, self._members, self._counts, strict=True
            )
        )
        sets = [
            (members, sos.level) for members, sos in zip(self._ordered, self._sets, strict=True)
        ]
        sets += [(kink.sides, 1) for kink in kinks if kink.sides]
        problem = Problem(
            *(functions, lower, upper, row_lower, row_upper, limits),
            discrete_variables(variables, [(position[members], width) for members, width in sets]),
            kinks_as_arrays(kinks, functions, position, lifting.next_row),
        )
        lifted = [replace(item, column=int(position[item.column])) for item in lifting.lifted]
        return Translation(
            *(problem, self._objective, self._sign, variables, self._constraints),
            *(self._declarations, lifted, self._sets, [kink.component for kink in kinks]),
            list(reader.external_calls.values()),
        )

    @contextlib.contextmanager
    def _attributed_to(self, kind: str, component: Any) -> Iterator[None]:
        """Attach the component's name to the errors and nonsmooth operations found in the block."""
        reader = self._reader
        reader.kinks.component, earlier = component, set(reader.nonsmooth)
        try:
            yield
        except UnreadableError as error:
            # A tool may have copied a limit's guard into a constraint or objective of its own.
            for violation in violations_in(getattr(component, "expr", None)):
                raise ValueError(violation._constraint._refusal_message()) from None
            raise ValueError(f"{kind} '{component.name}' {error}") from None
        if found := reader.nonsmooth - earlier:
            self.nonsmooth.append((kind, component, found))


def _limit(declaration: Declaration, members: Indices, count: int | None) -> Limit:
    """Build the numeric form of a declaration from the columns of its members and its kappa."""
    lengths = np.array([len(group) for group in declaration.members], dtype=np.intp)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    magnitudes = np.array(declaration.magnitudes, dtype=float)
    kappa = min(declaration.kappa, len(lengths))  # a larger one may not fit in an array
    return Limit(kappa, declaration.at_least, members, owners, magnitudes, count)


class _Lifting:
    """Adds a column for each expression in a limit or a set, so that these hold only variables."""

    def __init__(self, reader: Reader, first_row: int) -> None:
        self._reader = reader
        self._columns: dict[Any, int] = {}
        self.next_row = first_row
        self.lifted: list[Lifted] = []
        self.bounds: list[tuple[float, float]] = []
        """The lower and upper bound of each lifted column."""

    def member_columns(self, declaration: Declaration) -> Indices:
        """Return the column of each member of a limit, entry by entry, adding any it lacks."""
        reader = self._reader
        columns: list[int] = []
        alone: set[int] = set()
        for entry, members in enumerate(declaration.members):
            for member in members:
                # An entry is as far from zero as its absolute value is.
                inner = unwrapped(member)
                if isinstance(inner, AbsExpression) and not reader.kinks.keeps(inner):
                    member = inner.arg(0)
                if reader.is_free(member):
                    column = reader.column(member)
                else:
                    value = reader.kinks.as_part(member, reader.read(member))
                    column = self._lift(value, declaration, entry)
                if len(members) == 1:
                    # After aggregation two entries can be one variable. Each needs its own column.
                    if column in alone:
                        column = self._add(reader.read(member), declaration, entry)
                    alone.add(column)
                columns.append(column)
        return np.array(columns, dtype=np.intp)

    def column_of(self, source: Any) -> int:
        """Return the column of a variable kappa or of a member of a set, adding one if needed."""
        if self._reader.is_free(source):
            return self._reader.column(source)
        return self._add(self._reader.read(source), None, 0, source)

    def _lift(self, value: Value, declaration: Declaration, entry: int) -> int:
        """Return a column that is as large as the value, shared by equal values if possible."""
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
        """Add and return a column that a new row, or its own bounds, makes equal to the value."""
        column, row = self._reader.new_column(), None
        if isinstance(value, Terms):
            self._reader.builder.add_row(Terms().add(1.0, value).add_linear(-1.0, column))
            row, self.next_row = self.next_row, self.next_row + 1
            self.bounds.append((-math.inf, math.inf))
        else:
            self.bounds.append((value, value))
        self.lifted.append(Lifted(column, row, declaration, entry, source))
        return column
