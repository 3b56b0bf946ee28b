"""Reads the sequences and vectors that a user gives in terms of the model's components."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cc.interface.diagnostics.current_point import current_point, nonnegative, tolerance_of
from pyomo_cc.interface.diagnostics.diagnosis import counted_members, require_finite, write_report
from pyomo_cc.modeling.entries import describe, is_collection
from pyomo_cc.numerics.matrices import Vector, all_finite, dense
from pyomo_cc.results.report import SequenceCheck, SequenceFailure
from pyomo_cc.stationarity.assessment import assess
from pyomo_cc.stationarity.choices import as_chosen
from pyomo_cc.stationarity.point import Tolerances
from pyomo_cc.stationarity.sequences import Term, check_terms
from pyomo_cc.stationarity.theta import theta_contains
from pyomo_cc.stationarity.tnlp import Tnlp, zero_columns
from pyomo_cc.translate.model import Translation, translate

_FIELDS = ("x", "multipliers", "gamma")
_USAGE = "Give a ComponentMap or a list of pairs, such as [(m.x, [1, 0, 2])]."


def check_given_sequence(
    model: Any, sequence: Iterable[Any], tol: float, zero_tol: float | None
) -> SequenceCheck:
    tolerance = tolerance_of(tol, "tol")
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
            SequenceFailure(
                item.condition, item.start, named[item.kind](item.position), item.reason
            )
            for item in failures
        ),
        tuple(distances.tolist()),
        tuple(residuals.tolist()),
    )


def check_theta(
    model: Any, vector: Any, x: Any, alpha: float, beta: float, zero_tol: float | None
) -> bool | None:
    alpha, beta = nonnegative(alpha, "alpha"), nonnegative(beta, "beta")
    with np.errstate(all="ignore"):
        reader = _Reader(model, zero_tol)
        tnlp = reader.tnlp
        at = tnlp.point.x if x is None else reader.point(x, "x")
        if not all_finite(tnlp.jacobian_at(at)[1:]):
            raise ValueError("An active constraint has no derivative at x. Choose another x.")
        return theta_contains(tnlp, reader.by_variable(vector, "vector"), at, alpha, beta)


class _Reader:
    def __init__(self, model: Any, zero_tol: float | None) -> None:
        self._root = model
        self.translation: Translation = translate(model, transformed=True, keep_kinks=True)
        point = current_point(self.translation, Tolerances(), zero_tol)
        if point.violations():
            name, amount = write_report(self.translation, assess(point)).violations[0]
            raise ValueError(
                f"The model must hold a feasible point, the limit x*, but '{name}' is violated "
                f"by {amount:.3g}. Load that point first."
            )
        point = as_chosen(point)
        self.tnlp = Tnlp(point, zero_columns(point))
        self._columns = {id(v): j for j, v in enumerate(self.translation.variables)}
        self._rows = {id(c): i for i, c in enumerate(self.translation.constraints)}
        self._members = {id(member): j for member, j in counted_members(self.translation)}

    def by_variable(self, given: Any, subject: str) -> Vector:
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
        translation = self.translation
        values = self.by_variable(given, subject)
        values[len(translation.variables) :] = 0.0
        require_finite(
            translation, translation.problem.functions.at(values).values, f"at {subject}"
        )
        return translation.lift(values[: len(translation.variables)])

    def term(self, item: Any, index: int) -> Term:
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
            _placed(multipliers, self._rows, problem.row_count, subject, "an active constraint"),
            _placed(gamma, self._members, problem.size, subject, "counted by a limit"),
        )
        self._set_lifted_multipliers(term)
        return term

    def _set_lifted_multipliers(self, term: Term) -> None:
        """The row that defines a counted expression carries its gamma, and its magnitude's."""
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


def _placed(given: Any, places: dict[int, int], size: int, subject: str, kind: str) -> Vector:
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
