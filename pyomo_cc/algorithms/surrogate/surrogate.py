"""A quadratic within bounds that stands for the problem on a working set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.row_cache import RowCache
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.numerics.work import Work

LEAST_PIVOT = 1e-10
"""A column with less than this share of its curvature left depends on the others."""
RIDGE = LEAST_PIVOT / 1000
"""Lets a factorisation pass over dependent columns."""


class Minimum(NamedTuple):
    value: float
    x: Vector
    free: Indices
    """Independent variables at their minimum. The others are at zero or on a bound."""
    slopes: Vector


@dataclass(frozen=True, eq=False)
class Surrogate:
    """``min x'Hx/2 + g'x`` within bounds, with at most ``kappa`` optional variables nonzero."""

    hessian: RowCache
    diagonal: Vector
    gradient: Vector
    lower: Vector
    upper: Vector
    is_optional: Mask
    kappa: int
    norms: Vector
    """The roots of the curvatures, less the penalties. In these units sizes can be compared."""
    columns: Indices
    """Those of the problem that the first variables stand for. The slacks follow."""
    rank: int
    """The Hessian's rank is at most this."""

    @property
    def size(self) -> int:
        return len(self.gradient)

    def minimum_over(self, chosen: Indices, spent: Work) -> Minimum:
        """Over these optional variables, and all that are not optional.

        Of dependent variables the first are used. One that passes a bound stays on it.
        """
        x = np.clip(0.0, self.lower, self.upper)
        free = np.concatenate([np.flatnonzero(~self.is_optional), chosen])
        while len(free):
            block = self.hessian.block(free, free)
            spent.add(work.dense_solve(len(free)))
            factor, is_independent = _factor(block)
            free, rank = free[is_independent], int(is_independent.sum())
            if not (rank and is_independent[:rank].all()):
                continue
            x[free] = 0.0
            held = np.flatnonzero(x)
            slopes = self.gradient[free] + x[held] @ self.hessian.block(held, free)
            wanted = -dpotrs(factor[:rank, :rank], slopes)[0]
            x[free] = np.clip(wanted, self.lower[free], self.upper[free])
            if (is_inside := x[free] == wanted).all():
                break
            free = free[is_inside]
        spent.add(work.dense_product(len(free), self.size))
        slopes = self.slopes(x)
        return Minimum(0.5 * float(x @ (slopes + self.gradient)), x, free, slopes)

    def slopes(self, x: Vector) -> Vector:
        nonzero = np.flatnonzero(x)
        return self.gradient + x[nonzero] @ self.hessian.rows(nonzero)

    def support(self, x: Vector) -> Indices:
        return np.flatnonzero(self.is_optional & (x != 0))


def _factor(block: Vector) -> tuple[Vector, Mask]:
    """The Cholesky factor, and the columns that have curvature beyond the earlier ones."""
    diagonal = block.diagonal().copy()
    block.flat[:: len(block) + 1] += RIDGE * diagonal + 1 / HUGE**2
    factor, failed_at = dpotrf(block.T, overwrite_a=True, clean=False)
    is_independent = (factor.diagonal() ** 2 > LEAST_PIVOT * diagonal) & (diagonal > 0)
    if failed_at:
        is_independent[failed_at - 1 :] = False
    return factor, is_independent
