"""The derivatives of the Lagrangian by which variables at zero are priced."""

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, finite_part
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.supports.solver import SupportSolver

# Where derivatives do not exist, this share of a unit is spread over at least a few variables.
_INWARD_STEP, _FEW = 0.1, 10
# A variable without curvature is priced as if it had this share of the typical one.
_LENT_CURVATURE = 1e-3


class LocalModel:
    """First and second derivatives of the Lagrangian at a point, over all variables."""

    def __init__(self, subproblems: SupportSolver, x: Vector, multipliers: Vector) -> None:
        self._quadratic = quadratic = subproblems.quadratic
        self.is_exact = True
        """False if some derivatives had to be taken beside the point."""
        if quadratic:
            self.rows, self.diagonal = quadratic.rows, quadratic.diagonal
            slopes = quadratic.slopes(x) + multipliers @ self.rows
        else:
            slopes = self._differentiate(subproblems, x, np.concatenate([[1.0], multipliers]))
        epigraphs = subproblems.classes.epigraphs
        self.multipliers, self.slopes = epigraphs.balanced(x, multipliers, slopes)

    def _differentiate(self, subproblems: SupportSolver, x: Vector, weights: Vector) -> Vector:
        problem, functions = subproblems.problem, subproblems.problem.functions
        point = functions.at(x)
        self._hessian = point.hessian(weights)
        self.diagonal = self._hessian.diagonal()
        if (undefined := np.isnan(self.diagonal + weights @ point.jacobian)).any():
            self.is_exact = False
            # Look at sqrt(x) and its like from a little way inside.
            inward = (
                np.where(x < problem.upper, 1.0, -1.0) * _INWARD_STEP / max(undefined.sum(), _FEW)
            )
            point = functions.at(problem.clip(x + inward * undefined))
            self._hessian = point.hessian(weights)
            self.diagonal = finite_part(self._hessian.diagonal())
        self.rows = finite_part(point.jacobian[1:])
        subproblems.work.add(work.pricing(functions.forms.size))
        return finite_part(weights @ point.jacobian)

    def hessian_block(self, rows: Indices, columns: Indices) -> Matrix:
        if self._quadratic:
            return self._quadratic.hessian_block(rows, columns)
        return finite_part(self._hessian.block(rows, columns))

    def gains(self, lower: Vector, upper: Vector) -> Vector:
        """Per variable at zero: how much it alone, within these bounds, would bring."""
        typical = np.abs(self.diagonal).sum() / max(len(self.diagonal), 1)
        curvature = np.maximum(self.diagonal, _LENT_CURVATURE * typical + 10 * ACCURACY)
        step = np.clip(-self.slopes / curvature, lower, upper)
        return -step * (self.slopes + 0.5 * curvature * step)
