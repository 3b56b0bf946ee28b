"""Units in which the variables, the objective and each constraint are of size one.

They guide the search, and no claim depends on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import Multipliers, Reduction


@dataclass(frozen=True, eq=False)
class Scaling:
    """``x = variables * scaled x``, and ``function = functions * scaled function``.

    The units of the variables are powers of two, so bounds, zeros and integers survive exactly,
    and that of a variable kappa is one. A group with a magnitude has one unit. The scaled objective
    has no constant, as that would blunt every comparison of its values.
    """

    variables: Vector
    functions: Vector

    def apply(self, problem: Problem) -> Reduction:
        functions = problem.functions.in_units(self.variables)
        functions = replace(functions, constants=np.r_[0.0, functions.constants[1:]])
        limits = []
        for limit in problem.limits:
            if limit.magnitudes.any():
                units = np.ones(limit.entry_count)
                units[limit.owners] = self.variables[limit.members]
                limit = replace(limit, magnitudes=limit.magnitudes / units)
            limits.append(limit)
        scaled = Problem(
            functions.combine(np.arange(functions.count), 1 / self.functions),
            problem.lower / self.variables,
            problem.upper / self.variables,
            problem.row_lower / self.functions[1:],
            problem.row_upper / self.functions[1:],
            tuple(limits),
            problem.choices.in_units(self.variables),
        )
        return replace(
            Reduction.identity(scaled),
            restore=lambda x: x * self.variables,
            restore_multipliers=self._restore_multipliers,
        )

    def _restore_multipliers(self, _: Vector, multipliers: Multipliers) -> Multipliers:
        rows, gamma = (self.functions[0] * part for part in multipliers)
        return Multipliers(rows / self.functions[1:], gamma / self.variables)
