"""SALM's iterations, in the units and the components of the user's model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from scipy.sparse.linalg import lsqr

from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.relaxation import Relaxation
from pyomo_cc.interface.diagnostics.diagnosis import counted_members
from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.translate.model import Translation


@dataclass(frozen=True, eq=False)
class Iteration:
    """One pass through Steps 2 to 5. ``check_sequence`` takes a list of these.

    ``infeasibility`` is the maximum in (18), ``residual`` the left side of (14) and ``penalty``
    the rho of the subproblem; these three belong to the scaled problem. Only the numbers, not
    the mappings, survive pickling.
    """

    number: int
    objective: float
    infeasibility: float
    residual: float
    penalty: float
    _source: Any = field(repr=False)

    @cached_property
    def x(self) -> ComponentMap:
        translation, prepared, iterate = self._source
        values = prepared.restore(iterate.x).tolist()
        return ComponentMap(zip(translation.variables, values, strict=False))

    @cached_property
    def multipliers(self) -> ComponentMap:
        """By constraint: positive at an upper bound, for the objective as minimised."""
        translation, prepared, iterate = self._source
        values = _row_multipliers(prepared, iterate).tolist()
        return ComponentMap(zip(translation.constraints, values, strict=False))

    @cached_property
    def gamma(self) -> ComponentMap:
        """By counted member: the multiplier of ``x * y == 0``, times ``y``."""
        translation, prepared, iterate = self._source
        members = {column: member for member, column in counted_members(translation)}
        gamma = _gamma(prepared, iterate)
        return ComponentMap((member, float(gamma[column])) for column, member in members.items())

    def __getstate__(self) -> dict[str, Any]:
        numbers = ("number", "objective", "infeasibility", "residual", "penalty")
        return {name: getattr(self, name) for name in numbers}


def write_history(
    translation: Translation, prepared: Prepared, iterates: Sequence[Iterate]
) -> tuple[Iteration, ...]:
    return tuple(
        Iteration(
            iterate.number,
            translation.sign * prepared.objective(iterate.objective),
            iterate.infeasibility,
            iterate.residual,
            iterate.penalty,
            (translation, prepared, iterate),
        )
        for iterate in iterates
    )


def _gamma(prepared: Prepared, iterate: Iterate) -> Vector:
    relaxation, scaling = Relaxation(prepared.problem), prepared.scaling
    products = iterate.multipliers[relaxation.pairs] * iterate.y[relaxation.owners]
    scaled = totals(relaxation.members, products, len(iterate.x))
    gamma = np.zeros(prepared.original.size)
    gamma[prepared.reduction.columns] = scaled * scaling.functions[0] / scaling.variables
    return gamma


def _row_multipliers(prepared: Prepared, iterate: Iterate) -> Vector:
    """SALM's own and, for the active rows that presolve changed, those that fit best."""
    original, kept, units = prepared.original, prepared.reduction.rows, prepared.scaling.functions
    multipliers = np.zeros(original.row_count)
    multipliers[kept] = iterate.multipliers[: len(kept)] * units[0] / units[1:]
    cones = np.array(prepared.reduction.cones, dtype=np.intp)
    multipliers[cones], kept = 0.0, np.setdiff1d(kept, cones)
    x = prepared.restore(iterate.x)
    point = original.functions.at(x)
    slack = np.minimum(point.values[1:] - original.row_lower, original.row_upper - point.values[1:])
    removed = np.setdiff1d(np.flatnonzero(slack <= 1e-6 * (1 + np.abs(point.values[1:]))), kept)
    if len(removed):
        error = np.r_[1.0, multipliers] @ point.jacobian + _gamma(prepared, iterate)
        inside = np.minimum(x - original.lower, original.upper - x) > 1e-6 * (1 + np.abs(x))
        columns = np.flatnonzero(inside & np.isfinite(error))
        slopes = sp.csr_array(point.jacobian)[removed + 1][:, columns].T
        multipliers[removed] = lsqr(slopes, -error[columns], atol=1e-12, btol=1e-12)[0]
    return multipliers
