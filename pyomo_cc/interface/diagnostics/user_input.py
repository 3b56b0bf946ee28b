"""Carries out `classify`, `check_sequence` and `in_theta`, by reading their input into arrays.

The input is the point that the model holds, whose zeros are made exact here, and the sequences and
vectors that a user gives in terms of the model's components.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cc.interface.diagnostics.diagnosis import counted_members, violation_name, write_report
from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.entries import describe, is_collection
from pyomo_cc.modeling.zeros import NOISE, nonzero_flags
from pyomo_cc.numerics.matrices import Mask, Vector, all_finite, dense
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.results.report import SequenceCheck, SequenceFailure, StationarityReport
from pyomo_cc.stationarity.assessment import assess_with_discrete_fixed, with_discrete_fixed
from pyomo_cc.stationarity.point import CLEARLY, Point, Tolerances
from pyomo_cc.stationarity.regularity import theta_contains
from pyomo_cc.stationarity.sequences import Term, check_terms
from pyomo_cc.stationarity.tnlp import Tnlp, zero_columns
from pyomo_cc.translate.model import Translation, translate

_FIELDS = ("x", "multipliers", "gamma")
_USAGE = "Give a ComponentMap or a list of pairs, such as [(m.x, [1, 0, 2])]."


def classify_current_point(
    model: Any, stationarity_tol: float, feasibility_tol: float, zero_tol: float | None
) -> StationarityReport:
    """Return the stationarity report of the point that the model holds. See `classify`."""
    tolerances = Tolerances(
        feasibility=_relative_tolerance(feasibility_tol, "feasibility_tol"),
        stationarity=_relative_tolerance(stationarity_tol, "stationarity_tol"),
    )
    translation = translate(model, transformed=True, tolerance=tolerances.feasibility)
    with np.errstate(all="ignore"):
        point = _current_point(translation, tolerances, zero_tol)
        nonzero_y, y_note = _read_y(translation, point)
        result = assess_with_discrete_fixed(point, nonzero_y)
    notes = []
    if y_note and not result.violations:
        result.verdicts["CC-S"] = False
        notes.append(y_note)
    if zero_tol is None and (rounded := point.moved[point.x == 0].max(initial=0.0)) > NOISE:
        notes.append(f"Entries as large as {rounded:.1e} were read as zero; zero_tol sets that.")
    if zero_tol is None and any(item.kind == "count" for item in result.violations):
        notes.append("If some entries are only a solver's noise, pass a zero_tol above them.")
    return write_report(translation, result, notes)


def _relative_tolerance(given: Any, name: str) -> float:
    """Return the argument as a float, or raise ValueError unless it is between 0 and 1."""
    if not (isinstance(given, Real) and 0 < float(given) < 1):
        raise ValueError(f"{name} is relative: give a number between 0 and 1, not {given!r}.")
    return float(given)


def _nonnegative(given: Any, name: str) -> float:
    """Return the argument as a float, or raise ValueError unless it is finite and not negative."""
    if not (isinstance(given, Real) and 0 <= float(given) < math.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {given!r}.")
    return float(given)


def _current_point(
    translation: Translation, tolerances: Tolerances, zero_tol: float | None
) -> Point:
    """Return the model's point, with a solver's noise removed from bounds, zeros and integers.

    Raise ValueError if a variable or a function has no finite value there.
    """
    if zero_tol is not None:
        zero_tol = _nonnegative(zero_tol, "zero_tol")
    values = translation.current_values()
    for column in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"Variable '{translation.variable_name(column)}' has no finite value. Solve the "
            "model, or give every variable a value."
        )
    problem = translation.problem
    given = translation.lift(values)
    # Interior-point solvers relax the bounds a little, where a function may have no value.
    inside = problem.clip(given)
    noise = tolerances.feasibility * min(1.0, np.abs(values).max(initial=0.0) or 1.0) / 10
    allowed = np.where(inside == 0, noise, np.minimum(noise, np.abs(inside) / CLEARLY))
    allowed = np.maximum(allowed, tolerances.feasibility * np.abs(inside))
    x = np.where(np.abs(inside - given) <= allowed, inside, given)
    before_zeros = x.copy()
    for declaration, limit in zip(translation.declarations, problem.limits, strict=True):
        nonzero = np.array(
            nonzero_flags(declaration.members, declaration.magnitudes, zero_tol), dtype=bool
        )
        if zero_tol is None:
            nonzero &= ~_is_noise(declaration, limit, before_zeros, nonzero, tolerances.feasibility)
        columns = limit.members[~nonzero[limit.owners]]
        x[columns[np.isfinite(x[columns])]] = 0.0
    x = _with_exact_discrete_values(problem, x, tolerances.feasibility)
    if not np.isfinite(at_point := problem.functions.at(x).values).all():
        # An auxiliary variable that is not finite spoils every row, so first look for the cause
        # without it.
        _require_finite(translation, problem.functions.at(np.nan_to_num(x)).values, "at the point")
        _require_finite(translation, at_point, "at the point")
    return Point(problem, x, tolerances, np.where(np.isfinite(given), given, x))


def _with_exact_discrete_values(problem: Problem, x: Vector, tolerance: float) -> Vector:
    """Round the integers, ordered sets and kappas that another solver left slightly off.

    The auxiliary variables of abs, min and max are then computed again.
    """
    if problem.has_discrete:
        x, counts = problem.discrete.snapped(x, tolerance).copy(), problem.entries.count_columns
        whole = np.round(x[counts])
        x[counts] = np.where(np.abs(x[counts] - whole) <= tolerance * whole, whole, x[counts])
    if problem.kinks:
        x = problem.kinks.completed(problem.functions, x, problem.counted & (x == 0))
        x = problem.discrete.snapped(x, tolerance)
    return x


def _is_noise(
    declaration: Declaration, limit: Limit, x: Vector, nonzero: Mask, tolerance: float
) -> Mask:
    """Mark the entries within the tolerance of zero that the limit or its y requires to be zero."""
    sizes = limit.entry_sizes(x)
    largest = max(sizes.max(initial=0.0), limit.magnitudes.max(initial=0.0))
    is_tiny = sizes <= tolerance * min(1.0, largest if limit.kappa else 1.0)
    must_be_zero = sizes < limit.magnitudes / 2
    if (y := _y_values(declaration)) is not None:
        must_be_zero |= np.abs(y) > math.sqrt(tolerance)
    noise = is_tiny & must_be_zero
    kappa = limit.kappa if limit.count is None else min(limit.kappa, x[limit.count] + tolerance)
    return is_tiny if np.count_nonzero(nonzero & ~noise & (sizes > 0)) > kappa else noise


def _y_values(declaration: Declaration) -> Vector | None:
    """Return the values of the y that cc.relaxation gave this limit, or None if it has none."""
    if declaration.y is None:
        return None
    y = np.array([variable.value for variable in declaration.y], dtype=float)
    for position in np.flatnonzero(~np.isfinite(y))[:1]:
        raise ValueError(
            f"Variable '{declaration.y[position].name}' has no finite value. Solve the relaxed "
            "model, or give it one."
        )
    return y


def _read_y(translation: Translation, point: Point) -> tuple[Mask | None, str | None]:
    """Return a mask of the entries whose y is not zero, or else a note that y is not feasible.

    Both are None if no limit has a y. Otherwise a limit without one gets y = 1 at its zero entries.
    """
    if all(declaration.y is None for declaration in translation.declarations):
        return None, None
    tolerance, masks = point.tolerances.feasibility, []
    kappas = point.problem.entries.allowed(point.x)
    for declaration, limit, kappa in zip(
        translation.declarations, point.problem.limits, kappas, strict=True
    ):
        sizes, y = limit.entry_sizes(point.x), _y_values(declaration)
        if y is None:
            y = 1.0 * (sizes == 0)
        count, slack = limit.entry_count, tolerance * max(1, limit.entry_count)
        is_feasible = (
            (y <= 1 + tolerance).all()
            and (np.abs(y) * sizes <= tolerance * np.maximum(sizes, min(1.0, point.largest))).all()
            and y.sum() >= count - kappa - slack
            and (not limit.at_least or y.sum() <= count - limit.at_least + slack)
            and (y[(sizes == 0) & (limit.magnitudes > 0)] >= 1 - tolerance).all()
        )
        if not is_feasible:
            return None, (
                f"The y of '{declaration.component.name}' is not feasible for the relaxation at "
                "this x. The z of this report is."
            )
        masks.append((sizes == 0) & (np.abs(y) > tolerance))
    return np.concatenate(masks), None


def check_given_sequence(
    model: Any, sequence: Iterable[Any], tol: float, zero_tol: float | None
) -> SequenceCheck:
    """Return which conditions of Definition 3.1 a user's sequence meets. See `check_sequence`."""
    tolerance = _relative_tolerance(tol, "tol")
    if isinstance(sequence, Mapping) or not is_collection(sequence):
        raise TypeError("The sequence must be an iterable of terms, such as a list of dicts.")
    with np.errstate(all="ignore"):
        reader = _Reader(model, zero_tol)
        terms = [reader.term(item, index) for index, item in enumerate(sequence)]
        if not terms:
            raise ValueError("The sequence is empty. Give at least one term.")
        translation = reader.translation
        is_lifted = np.arange(translation.problem.row_count) >= len(translation.constraints)
        failures, distances, residuals = check_terms(reader.tnlp, terms, tolerance, is_lifted)
    named = {"row": translation.constraint_name, "column": translation.variable_name}
    return SequenceCheck(
        tuple(
            SequenceFailure(condition, start, named[kind](position), reason)
            for condition, start, kind, position, reason in failures
        ),
        tuple(distances.tolist()),
        tuple(residuals.tolist()),
    )


def check_theta(
    model: Any, vector: Any, x: Any, alpha: float, beta: float, zero_tol: float | None
) -> bool | None:
    """Return whether a user's vector lies in Theta(x, alpha, beta), or None. See `in_theta`."""
    alpha, beta = _nonnegative(alpha, "alpha"), _nonnegative(beta, "beta")
    with np.errstate(all="ignore"):
        reader = _Reader(model, zero_tol)
        tnlp = reader.tnlp
        at = tnlp.point.x if x is None else reader.point(x, "x")
        if not all_finite(tnlp.jacobian_at(at)[1:]):
            raise ValueError("An active constraint has no derivative at x. Choose another x.")
        return theta_contains(tnlp, reader.by_variable(vector, "vector"), at, alpha, beta)


class _Reader:
    """Turns numbers that are given by component into arrays, for a model at a feasible point."""

    def __init__(self, model: Any, zero_tol: float | None) -> None:
        self._root = model
        self.translation: Translation = translate(model, transformed=True, keep_kinks=True)
        point = _current_point(self.translation, Tolerances(), zero_tol)
        if violations := point.violations():
            name, amount = violation_name(self.translation, violations[0]), violations[0].amount
            raise ValueError(
                f"The model must hold a feasible point, the limit x*, but '{name}' is violated "
                f"by {amount:.3g}. Load that point first."
            )
        point = with_discrete_fixed(point)
        self.tnlp = Tnlp(point, zero_columns(point))
        self._columns = {id(v): j for j, v in enumerate(self.translation.variables)}
        self._rows = {id(c): i for i, c in enumerate(self.translation.constraints)}
        self._members = {id(member): j for member, j in counted_members(self.translation)}

    def by_variable(self, given: Any, subject: str) -> Vector:
        """Return the given numbers as a vector over the columns. ``subject`` is for messages."""
        values = np.zeros(self.translation.problem.size)
        for variable, number in _pairs(given, subject):
            if id(variable) in self._columns:
                values[self._columns[id(variable)]] = number
            # The model's other variables are fixed or unused.
            elif getattr(variable, "ctype", None) is not pyo.Var or (
                variable.model() is not self._root.model()
            ):
                raise ValueError(
                    f"{subject}: '{describe(variable)}' is not a variable of this model."
                )
        return values

    def point(self, given: Any, subject: str) -> Vector:
        """Return the given point, with the auxiliary variables computed from it."""
        translation = self.translation
        values = self.by_variable(given, subject)
        values[len(translation.variables) :] = 0.0
        _require_finite(
            translation, translation.problem.functions.at(values).values, f"at {subject}"
        )
        return translation.lift(values[: len(translation.variables)])

    def term(self, item: Any, index: int) -> Term:
        """Return one term of a sequence, read from a mapping or from an object's attributes."""
        subject = f"term {index} of the sequence"
        if isinstance(item, Mapping):
            # A misspelt key would otherwise read as multipliers of zero.
            if (unknown := item.keys() - _FIELDS) and not item.keys() >= set(_FIELDS):
                raise ValueError(f"The keys of {subject} are {_FIELDS}, not {unknown.pop()!r}.")
            x, multipliers, gamma = (item.get(name) for name in _FIELDS)
        elif hasattr(item, "x"):
            x, multipliers, gamma = (getattr(item, name, None) for name in _FIELDS)
        else:
            raise TypeError(f"Give {subject} the keys or attributes {_FIELDS}.")
        problem = self.translation.problem
        term = Term(
            self.point(x, f"x in {subject}"),
            _multiplier_vector(
                multipliers, self._rows, problem.row_count, subject, "an active constraint"
            ),
            _multiplier_vector(gamma, self._members, problem.size, subject, "counted by a limit"),
        )
        self._set_lifted_multipliers(term)
        return term

    def _set_lifted_multipliers(self, term: Term) -> None:
        """Set the multiplier of each row that defines a counted expression.

        It is the expression's gamma, plus a fitted multiplier if its minimum magnitude is active.
        """
        tnlp = self.tnlp
        lifted = [(i.row, i.column) for i in self.translation.lifted if i.row is not None]
        rows, columns = np.array(lifted, dtype=np.intp).reshape(-1, 2).T
        term.rows[rows] = term.gamma[columns]
        rows = rows[tnlp.bound_signs[columns] != 0]
        if len(rows):
            free = np.flatnonzero(tnlp.interior)
            jacobian = tnlp.point.problem.functions.at(term.x).jacobian[:, free]
            matrix = np.nan_to_num(dense(jacobian)) / tnlp.scale[free]
            left = np.r_[1.0, term.rows] @ matrix
            term.rows[rows] -= np.linalg.lstsq(matrix[rows + 1].T, left, rcond=None)[0]


def _multiplier_vector(
    given: Any, places: dict[int, int], size: int, subject: str, kind: str
) -> Vector:
    """Return the given multipliers as a vector. ``places`` maps a component's id to its index."""
    values = np.zeros(size)
    for component, number in _pairs(given, subject):
        if id(component) in places:
            values[places[id(component)]] += number
        elif number:
            raise ValueError(
                f"In {subject}, '{describe(component)}' has a multiplier but is not {kind}. Use "
                "the model's own component, or the very expression that the limit was given."
            )
    return values


def _pairs(given: Any, subject: str) -> Iterator[tuple[Any, float]]:
    """Yield each scalar component of a mapping or a list of pairs, with its finite number."""
    if given is None:
        return
    if not is_collection(given):
        raise TypeError(f"Cannot read {subject}. {_USAGE}")
    for pair in given.items() if hasattr(given, "items") else given:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"Cannot read {subject}, which holds '{describe(pair)}'. {_USAGE}")
        for component, number in _scalar_pairs(pair[0], pair[1], subject):
            try:
                value = float(number)
            except (TypeError, ValueError):
                value = math.nan
            if not math.isfinite(value):
                raise ValueError(
                    f"In {subject}, '{describe(component)}' has the value {number!r}. Give it a "
                    "finite number."
                )
            yield component, value


def _scalar_pairs(component: Any, numbers: Any, subject: str) -> Iterable[tuple[Any, Any]]:
    """Pair each member of an indexed component with its number. A scalar gives one pair."""
    if not (hasattr(component, "is_indexed") and component.is_indexed()):
        return [(component, numbers)]
    if hasattr(numbers, "items"):
        return [(component[index], number) for index, number in numbers.items()]
    numbers = list(numbers) if is_collection(numbers) else [numbers]
    if len(numbers) != len(component):
        raise ValueError(
            f"In {subject}, '{component.name}' has {len(component)} members and {len(numbers)} "
            "values. Give one per member."
        )
    return zip(component.values(), numbers, strict=True)


def _require_finite(translation: Translation, values: Vector, where: str) -> None:
    """Raise ValueError if a function's value is not finite, naming the first such function."""
    for position in np.flatnonzero(~np.isfinite(values))[:1]:
        if position == 0:
            subject = f"Objective '{translation.objective.name}'"
        else:
            kind = "Constraint" if position <= len(translation.constraints) else "Entry"
            subject = f"{kind} '{translation.constraint_name(position - 1)}'"
        raise ValueError(
            f"{subject} is not finite {where}. Give its variables values inside its domain."
        )
