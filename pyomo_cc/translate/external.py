"""A call of an ExternalFunction, as a function of those arguments that vary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import ExternalFunctionExpression

from pyomo_cc.numerics.matrices import Vector

# The relative step of a central difference that errs least.
_STEP = float(np.finfo(float).eps ** (1 / 3))


@dataclass(frozen=True, eq=False)
class ExternalCall:
    """``arguments`` has None for each one that varies, and the number or text of the others."""

    function: Any
    arguments: tuple[Any, ...]

    @property
    def has_gradient(self) -> bool:
        return self._has("_grad")

    def _has(self, callback: str) -> bool:
        function = self.function
        is_python = isinstance(function, PythonCallbackFunction)
        return not is_python or bool(function._fgh or getattr(function, callback))

    def called_on(self, operands: Sequence[Any]) -> Any:
        return ExternalFunctionExpression(self._with(operands), self.function)

    def derivative(self, order: int, arguments: Vector) -> Any:
        try:
            if order == 2 and not self._has("_hess"):
                return self._hessian_by_differences(arguments)
            return self._evaluate(order, arguments)
        except (ArithmeticError, ValueError):  # outside its domain, so the solver steps back
            return np.full((len(arguments),) * order, math.nan)
        except Exception as error:
            raise RuntimeError(
                f"ExternalFunction '{self.function.name}' raised {error!r} at the arguments "
                f"{self._with(arguments.tolist())}. Mend it, or bound its arguments."
            ) from error

    def _with(self, values: Sequence[Any]) -> list[Any]:
        given = iter(values)
        return [next(given) if argument is None else argument for argument in self.arguments]

    def _evaluate(self, order: int, arguments: Vector) -> Any:
        fixed = [argument is not None for argument in self.arguments]
        found = self.function.evaluate_fgh(self._with(arguments.tolist()), fixed, order)[order]
        varying = np.flatnonzero(np.logical_not(fixed))
        if order < 2:
            return np.array(found, dtype=float)[varying] if order else float(found)
        # The upper triangle comes column by column.
        first, last = np.minimum.outer(varying, varying), np.maximum.outer(varying, varying)
        return np.array(found, dtype=float)[first + last * (last + 1) // 2]

    def _hessian_by_differences(self, arguments: Vector) -> Vector:
        steps = np.diag(_STEP * np.where(arguments == 0, 1.0, np.abs(arguments)))
        slopes = [
            self._evaluate(1, arguments + s) - self._evaluate(1, arguments - s) for s in steps
        ]
        hessian = np.array(slopes) / (2 * steps.diagonal()[:, None])
        return (hessian + hessian.T) / 2
