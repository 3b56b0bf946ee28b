"""Evaluates the user's ExternalFunctions and their derivatives for the solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import ExternalFunctionExpression

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.process import call_user_function, deferred_error
from pyomo_cc.problem.problem import Problem

# The relative step at which a central difference is most accurate.
_STEP = float(np.finfo(float).eps ** (1 / 3))
# About this many numbers are cached, as the stages evaluate the same points again and again.
_CACHE_SIZE = 200_000
# A function that fails at this many points, and works at none, is reported as broken.
_PROBES = 200


@dataclass(eq=False)
class CallRecord:
    """The cached results and the failures of one external function during one solve."""

    clock: Clock = field(default_factory=Clock)
    """Once this has run out, the function is not called, and a result that is not cached is NaN."""
    was_skipped: bool = False
    results: dict[tuple[int, bytes], Any] = field(default_factory=dict)
    succeeded: set[int] = field(default_factory=set)
    """The orders of derivative (0 for the value) that it has returned at least once."""
    failures: dict[int, str] = field(default_factory=dict)
    """For each order, the last error that was taken to mean a point outside its domain."""

    def __reduce__(self) -> tuple[type, tuple[Clock]]:
        return CallRecord, (self.clock,)


def constant_call(node: Any) -> Any:
    """Return the value of a call of an ExternalFunction whose arguments are all fixed."""
    try:
        return node()
    except Exception as error:
        raise RuntimeError(
            f"ExternalFunction '{node.getname()}' raised {error!r} at fixed arguments. Mend it, or "
            "change those."
        ) from error


@dataclass(frozen=True, eq=False)
class ExternalCall:
    """An ExternalFunction, seen as a function of only those of its arguments that vary.

    `arguments` has None for each one that varies, and the number or text of each other one.
    """

    function: Any
    arguments: tuple[Any, ...]
    record: CallRecord = field(default_factory=CallRecord)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"record": CallRecord(), **state})  # earlier formats have no record

    @property
    def has_gradient(self) -> bool:
        """Return whether the function supplies first derivatives."""
        return self._has("_grad")

    def _has(self, callback: str) -> bool:
        """Return whether the function supplies this callback. A compiled one has them all."""
        function = self.function
        is_python = isinstance(function, PythonCallbackFunction)
        return not is_python or bool(function._fgh or getattr(function, callback))

    def called_on(self, operands: Sequence[Any]) -> Any:
        """Return the Pyomo expression that calls the function with these varying arguments."""
        return ExternalFunctionExpression(self._with(operands), self.function)

    def derivative(self, order: int, arguments: Vector) -> Any:
        """Return the value, gradient or Hessian (`order` 0, 1 or 2) at the varying arguments.

        The result is NaN outside the function's domain, and once the time limit has passed.
        """
        record, key = self.record, (order, arguments.tobytes())
        if (found := record.results.get(key)) is not None:
            return found
        undefined = np.full((len(arguments),) * order, math.nan)
        if record.clock.is_overdue() or deferred_error():
            record.was_skipped = True
            return undefined
        try:
            by_differences = order == 2 and not self._has("_hess")
            found = (
                self._differences(arguments) if by_differences else self._evaluate(order, arguments)
            )
        except Exception as error:
            text = (
                f"ExternalFunction '{self.function.name}' raised {error!r} at the arguments "
                f"{self._with(arguments.tolist())}."
            )
            if not isinstance(error, ArithmeticError | ValueError):
                raise RuntimeError(f"{text} Mend it, or bound its arguments.") from error
            record.failures[order] = text  # it may be outside its domain, so the solver steps back
            return undefined
        if len(record.results) * (1 + len(arguments)) > _CACHE_SIZE:
            record.results.clear()
        record.results[key] = found
        record.succeeded.add(order)
        return found

    def _with(self, values: Sequence[Any]) -> list[Any]:
        """Return the full list of arguments, with these values for the ones that vary."""
        given = iter(values)
        return [next(given) if argument is None else argument for argument in self.arguments]

    def _evaluate(self, order: int, arguments: Vector) -> Any:
        fixed = [argument is not None for argument in self.arguments]
        found = call_user_function(
            self.function.evaluate_fgh, self._with(arguments.tolist()), fixed, order
        )[order]
        varying = np.flatnonzero(np.logical_not(fixed))
        if order < 2:
            return np.array(found, dtype=float)[varying] if order else float(found)
        # The upper triangle comes column by column.
        first, last = np.minimum.outer(varying, varying), np.maximum.outer(varying, varying)
        return np.array(found, dtype=float)[first + last * (last + 1) // 2]

    def _differences(self, arguments: Vector) -> Vector:
        """Estimate the Hessian by central differences of the gradient."""
        steps = np.diag(_STEP * np.where(arguments == 0, 1.0, np.abs(arguments)))
        slopes = [
            self.derivative(1, arguments + s) - self.derivative(1, arguments - s) for s in steps
        ]
        hessian = np.array(slopes) / (2 * steps.diagonal()[:, None])
        return (hessian + hessian.T) / 2


def require_working_calls(calls: Sequence[ExternalCall], problem: Problem, start: Vector) -> None:
    """Raise `RuntimeError` if an external function, or its gradient, fails wherever it is tried."""

    def failures() -> list[str]:
        records = (call.record for call in calls if not call.record.was_skipped)
        return [
            text for r in records for order, text in r.failures.items() if order not in r.succeeded
        ]

    rng, x = np.random.default_rng(0), problem.clip(start)
    for radius in np.logspace(-3, 3, _PROBES) if calls else ():
        problem.functions.at(x).hessian(np.ones(problem.functions.count))
        if not failures():
            return
        sizes = radius * np.maximum(np.abs(start), 1.0)
        lower, upper = problem.clip(start - sizes), problem.clip(start + sizes)
        # Many functions need positive arguments, so some points move every variable the same way.
        sides = [(lower, upper), (problem.clip(start), upper), (lower, problem.clip(start))]
        x = rng.uniform(*sides[rng.integers(len(sides))])
    for text in failures()[:1]:
        raise RuntimeError(
            f"{text} It failed at all {_PROBES} points that were tried. Mend it, or give its "
            "variables initial values inside its domain."
        )
