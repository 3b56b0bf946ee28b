"""Turns a Pyomo model into a Problem, and keeps the way back."""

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

from pyomo_cc.modeling.declaration import (
    Declaration,
    fixed_by_tnlp,
    own_constraints,
    read_declarations,
)
from pyomo_cc.modeling.zeros import term_size
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.process import undone_by
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.numerics.work import DEFAULT_MEMORY_LIMIT
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.translate import screening
from pyomo_cc.translate.discrete import choices_of, in_order, ordered_sets
from pyomo_cc.translate.external import ExternalCall
from pyomo_cc.translate.kinks import (
    Treatment,
    Treatments,
    add_pieces,
    choose_treatments,
    column_bounds,
    placed,
)
from pyomo_cc.translate.lifting import Lifted, Lifting
from pyomo_cc.translate.reader import NOT_COMPUTABLE, Reader, UnreadableError
from pyomo_cc.translate.terms import Terms

logger = logging.getLogger("pyomo_cc")

_NOT_SMOOTH = (
    "%s '%s' uses %s, which may not be smooth and cannot be rewritten there. The solver takes "
    "one-sided derivatives, and may stall where the answer lies on a kink or a jump. %s"
)
_REMEDIES = {
    True: "If it does, write the condition with abs, max or min, a Piecewise or a binary.",
    False: "If it does, smooth the kink, as sqrt(x**2 + 1e-8) does abs(x).",
}


@dataclass(frozen=True, eq=False)
class Translation:
    """``problem.limits`` follow ``declarations``, and the problem's first sets follow ``sets``.

    The columns are ``variables``, the lifted ones, and those of the kinks. The rows are
    ``constraints``, the lifted ones, and the pieces of the kinks.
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
    sets: Sequence[Any] = ()
    kink_holders: Sequence[Any] = ()
    """Per kink, the component in which it was first met."""
    external_calls: Sequence[ExternalCall] = ()

    def variable_name(self, column: int) -> str:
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
        if row < len(self.constraints):
            return self.constraints[row].name
        if (kinks := self.problem.kinks) and row >= kinks.rows[0]:
            return self._kink_name(kinks.owners[row - kinks.rows[0]])
        return next(item.name for item in self.lifted if item.row == row)

    def choice_name(self, choice: int) -> str:
        discrete = self.problem.discrete
        if choice < len(discrete.integers):
            return f"integrality of {self.variable_name(discrete.integers[choice])}"
        if (number := choice - len(discrete.integers)) < len(self.sets):
            return self.sets[number].name
        return self.variable_name(discrete.members[discrete.owners == number][0])

    def _kink_name(self, kink: int) -> str:
        return f"an abs, max or min in {self.kink_holders[kink].name}"

    def current_values(self) -> Vector:
        """The values of ``variables``; NaN where there is none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def lift(self, values: Vector) -> Vector:
        """The point of the problem at which ``variables`` take these values."""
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
    """Read the model as it is now, without changing it.

    With ``transformed``, read it as it was before this package's transformations. With
    ``keep_kinks``, no abs, max or min is rewritten. ``tolerance`` is that of the feasibility
    check. ``checkpoint`` is called now and then, and may raise to give up.
    """
    screening.check_components(model)
    treatments: Treatments = defaultdict(lambda: Treatment.KEPT) if keep_kinks else {}
    with _no_garbage_collection():
        reading = _Reading(model, transformed, tolerance, checkpoint, treatments)
        translation = reading.finish(memory_limit)
        # Only the whole problem shows on which side a kink lies.
        with np.errstate(all="ignore"):
            treatments = choose_treatments(translation.problem, reading.kinks)
        if treatments:
            reading = _Reading(model, transformed, tolerance, checkpoint, treatments)
            translation = reading.finish(memory_limit)
    for kind, component, functions in () if keep_kinks else reading.nonsmooth:
        names = " and ".join(sorted(functions))
        logger.warning(_NOT_SMOOTH, kind, component.name, names, _REMEDIES["Expr_if" in functions])
    return translation


class _Reading:
    """One pass over the model. Its columns are the reader's until it is finished."""

    def __init__(
        self,
        model: Any,
        transformed: bool,
        tolerance: float,
        checkpoint: Callable[[], None],
        treatments: Treatments,
    ) -> None:
        self._model, self._objective = model, screening.only_objective(model)
        self._sign = 1.0 if self._objective.is_minimizing() else -1.0
        self._declarations = read_declarations(model, transformed=transformed)
        self._constraints = list(own_constraints(model, transformed=transformed))
        self._declared = list(model.component_data_objects(pyo.Var, descend_into=True))
        freed = fixed_by_tnlp(model) if transformed else ()
        self._reader = reader = Reader(self._declared, freed, checkpoint, treatments)
        self.nonsmooth: list[tuple[str, Any, set[str]]] = []

        with self._blaming("Objective", self._objective):
            value = reader.read(self._objective.expr)
            reader.builder.add_row(reader.builder.multiply(self._sign, value))
        self._sides = []
        for constraint in self._constraints:
            with self._blaming("Constraint", constraint):
                self._sides.append(_read_constraint(reader, constraint, tolerance))
        self._lifting = lifting = Lifting(reader, len(self._constraints))
        self._members, self._counts = [], []
        for declaration in self._declarations:
            with self._blaming("CardinalityConstraint", declaration.component):
                self._members.append(lifting.member_columns(declaration))
                count = declaration.count
                self._counts.append(None if count is None else lifting.column_of(count))
        self._sets, self._ordered = ordered_sets(model, transformed=transformed), []
        for sos in self._sets:
            with self._blaming("SOSConstraint", sos):
                self._ordered.append([lifting.column_of(member) for member in in_order(sos)])
        self._sides += [(0.0, 0.0)] * (lifting.next_row - len(self._constraints))
        self.kinks = list(reader.kinks.by_column.values())
        self._sides += add_pieces(reader.builder, self.kinks)

    def finish(self, memory_limit: float) -> Translation:
        reader, lifting, kinks = self._reader, self._lifting, self.kinks
        counts = [column for column in self._counts if column is not None]
        held = np.array([*counts, *itertools.chain(*self._ordered)], dtype=np.intp)
        used = np.unique(np.concatenate([reader.builder.used_columns(), held, *self._members]))
        own = [column for column in used if reader.variables[column] is not None]
        of_kinks = column_bounds(kinks)
        order = np.array([*own, *(i.column for i in lifting.lifted), *of_kinks], dtype=np.intp)
        position = np.zeros(len(reader.variables), dtype=np.intp)
        position[order] = np.arange(len(order))
        functions = reader.builder.finish(position, len(order), memory_limit)

        variables = [reader.variables[column] for column in own]
        root, referenced = self._model.model() or self._model, set(map(id, self._declared))
        for variable in variables:
            screening.check_variable(variable, root, referenced)
        bounds = [*map(_variable_bounds, variables), *lifting.bounds, *of_kinks.values()]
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
            choices_of(variables, [(position[members], width) for members, width in sets]),
            placed(kinks, functions, position, lifting.next_row),
        )
        lifted = [replace(item, column=int(position[item.column])) for item in lifting.lifted]
        return Translation(
            *(problem, self._objective, self._sign, variables, self._constraints),
            *(self._declarations, lifted, self._sets, [kink.component for kink in kinks]),
            list(reader.external_calls.values()),
        )

    @contextlib.contextmanager
    def _blaming(self, kind: str, component: Any) -> Iterator[None]:
        """Put the component's name to what the reader finds."""
        reader = self._reader
        reader.kinks.component, earlier = component, set(reader.nonsmooth)
        try:
            yield
        except UnreadableError as error:
            screening.refuse_copied_limits(getattr(component, "expr", None))
            raise ValueError(f"{kind} '{component.name}' {error}") from None
        if found := reader.nonsmooth - earlier:
            self.nonsmooth.append((kind, component, found))


def _limit(declaration: Declaration, members: Indices, count: int | None) -> Limit:
    lengths = np.array([len(group) for group in declaration.members], dtype=np.intp)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    magnitudes = np.array(declaration.magnitudes, dtype=float)
    kappa = min(declaration.kappa, len(lengths))  # a larger one may not fit in an array
    return Limit(kappa, declaration.at_least, members, owners, magnitudes, count)


def _read_constraint(reader: Reader, constraint: Any, tolerance: float) -> tuple[float, float]:
    if hasattr(constraint, "template_expr"):
        constraint.expr  # noqa: B018 (reading it makes Pyomo expand the template)
    lower, body, upper = constraint.to_bounded_expression()
    value = reader.read(body)
    try:
        low, high = _interval(_side(lower), _side(upper))
    except UnreadableError:
        raise
    except NOT_COMPUTABLE as error:
        for side in (lower, upper):
            if side is not None:
                reader.read(side)  # it names the Param, if one is at fault
        raise UnreadableError(
            f"has a side that cannot be computed ({error}). Check its data."
        ) from None
    if not isinstance(value, Terms):
        # Where all variables are fixed, the terms are known only here, and nothing can mend them.
        nearest = min(max(value, low), high)
        if value != nearest and abs(value - nearest) <= tolerance * term_size(body):
            value = nearest
    reader.builder.add_row(value)
    return low, high


def _side(side: Any) -> Any:
    """Evaluate one side of a constraint. `pyo.value` would also log any error."""
    return side() if callable(side) else side


def _variable_bounds(variable: Any) -> tuple[float, float]:
    try:
        return _interval(*variable.bounds)
    except NOT_COMPUTABLE as error:
        raise ValueError(
            f"Variable '{variable.name}' has a bound that is NaN or has no value, or cannot be "
            "computed. "
            "Give it a number, or None for no bound."
        ) from error


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    low = -math.inf if lower is None else float(lower + 0)  # the sum refuses text
    high = math.inf if upper is None else float(upper + 0)
    if not (low < math.inf and high > -math.inf):
        raise UnreadableError(
            f"has the bounds [{low}, {high}]. Give each a finite number, or None for no bound."
        )
    return low, high


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    # Each collection would walk the whole model, and reading makes no cycles.
    with undone_by(gc.enable) if gc.isenabled() else contextlib.nullcontext():
        gc.disable()
        yield
