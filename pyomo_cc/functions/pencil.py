"""The values and exact derivatives of ``log_det`` and ``trace_inverse``, by a factorisation.

Their matrix is a *pencil*, ``M = M0 + sum u[k] A[k]``. With ``P = inv(M)``::

                    slope in u[k]      second derivative in u[k] and u[l]
    log det M       <P, A[k]>          -<P A[k] P, A[l]>
    trace P         -<P P, A[k]>       2 <P A[k] P P, A[l]>

The operands ``u`` are the variables of an affine matrix, or its cells if those are fewer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_cc.numerics.definite import criterion, inverse_factor
from pyomo_cc.numerics.matrices import Matrix, Vector, dense


@dataclass(eq=False)
class Pencil:
    """The matrix ``constant + sum u[k] A[k]``. Row ``k`` of ``slopes`` is ``A[k]``, flattened."""

    constant: Vector
    slopes: Matrix
    _last: tuple[bytes | None, Any] = (None, None)

    def _factor(self, u: Vector) -> Any:
        """Return the `inverse_factor` at these operands. The last is kept for the derivatives."""
        if (last := self._last)[0] != u.tobytes():
            self._last = last = u.tobytes(), inverse_factor(self.at(u))
        return last[1]

    def at(self, u: Vector) -> Vector:
        """Return the matrix for these operands."""
        return self.constant + (u @ self.slopes).reshape(self.constant.shape)

    def derivative(self, name: str, order: int, u: Vector) -> Any:
        """Return the value, gradient or Hessian for order 0, 1 or 2, or NaN outside the domain."""
        if (factor := self._factor(u)) is None:
            return np.full((len(u),) * order, np.nan)
        if order == 0:
            return criterion(name, factor)
        inverse, by_cell = _inverse_and_slopes(name, factor)
        if order == 1:
            return self.slopes @ by_cell.ravel()
        moved = inverse @ dense(self.slopes).reshape(-1, *inverse.shape) @ by_cell
        hessian = self.slopes @ moved.reshape(len(u), -1).T
        return (hessian + hessian.T) * (-0.5 if name == "log_det" else -1.0)

    def size(self, name: str, u: Vector, sizes: Vector) -> float:
        """Return the size of the value's terms, given the sizes of the operands."""
        if (factor := self._factor(u)) is None:
            return np.nan
        cells = np.abs(self.constant).ravel() + sizes @ abs(self.slopes)
        by_cell = np.abs(_inverse_and_slopes(name, factor)[1]).ravel()
        return abs(criterion(name, factor)) + float(by_cell @ cells)


def _inverse_and_slopes(name: str, factor: Vector) -> tuple[Vector, Vector]:
    """Return the inverse of the matrix, and the slope of the function in each cell."""
    inverse = factor.T @ factor
    return inverse, inverse if name == "log_det" else -inverse @ inverse
