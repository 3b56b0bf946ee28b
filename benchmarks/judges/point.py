"""Judges an answer by Pyomo's own arithmetic, whichever solver gave it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pyomo.environ as pyo

from pyomo_cc.modeling.declaration import constraints_without_guards, read_declarations

ZERO = 1e-6
TOLERANCE = 1e-6
# Missing a required return of 0.004 by 1e-6 would buy more than the 1e-4 that decides a win.
RELATIVE_TOLERANCE = 2.5e-5


@dataclass(frozen=True)
class Verdict:
    objective: float = math.nan
    """NaN unless the answer is feasible."""
    fault: str = ""


class Judge:
    """Remembers a model as it was built, so that a solver is free to reformulate it.

    The entries of its limits must be variables or expressions, not groups.
    """

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._objective = model.objective.expr
        self._bounds = [(x, *x.bounds) for x in model.component_data_objects(pyo.Var)]
        self._rows = list(constraints_without_guards(model))
        self.limits = read_declarations(model)

    def has_answer(self) -> bool:
        return any(x.value is not None for x, _, _ in self._bounds)

    def verdict(self) -> Verdict:
        """Moves the values onto their bounds and zeros first, so that no leak there pays."""
        if fault := next(self._faults(), ""):
            return Verdict(fault=fault)
        return Verdict(float(pyo.value(self._objective)))

    def _faults(self) -> Iterator[str]:
        for x, lower, upper in self._bounds:
            if x.value is None or not math.isfinite(x.value):
                yield f"{x.name} has no finite value"
            elif not _within(lower, x.value, upper):
                yield f"{x.name} = {x.value:.9g} is outside its bounds"
            elif lower is not None and x.value < lower:
                x.set_value(lower)
            elif upper is not None and x.value > upper:
                x.set_value(upper)
        for limit in self.limits:
            count = 0
            for x, magnitude in zip(limit.entries, limit.magnitudes, strict=True):
                if (size := abs(pyo.value(x))) < ZERO:
                    if x.is_variable_type():
                        x.set_value(0.0, skip_validation=True)
                    continue
                count += 1
                if not _within(magnitude, size, None):
                    yield f"{x} = {pyo.value(x):.9g} is below its magnitude"
            if not limit.at_least <= count <= limit.kappa:
                yield f"{count} nonzeros where kappa is {limit.kappa}"
        for row in self._rows:
            if not _within(row.lb, body := pyo.value(row.body), row.ub):
                yield f"{row.name} = {body:.9g} is outside [{row.lb}, {row.ub}]"


def _within(lower: float | None, value: float, upper: float | None) -> bool:
    above = lower is None or value >= lower - _slack(lower)
    return above and (upper is None or value <= upper + _slack(upper))


def _slack(bound: float) -> float:
    return min(TOLERANCE, RELATIVE_TOLERANCE * abs(bound)) if bound else TOLERANCE
