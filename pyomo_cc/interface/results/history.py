"""SALM's iterations, in the units and the components of the user's model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.relaxation import Reformulation
from pyomo_cc.algorithms.solution import History
from pyomo_cc.interface.diagnostics.diagnosis import counted_members
from pyomo_cc.numerics.matrices import totals
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.reductions.reduction import Multipliers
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
        values = _multipliers(prepared, iterate).rows.tolist()
        return ComponentMap(zip(translation.constraints, values, strict=False))

    @cached_property
    def gamma(self) -> ComponentMap:
        """By counted member: the multiplier of ``x * y == 0``, times ``y``."""
        translation, prepared, iterate = self._source
        members = {column: member for member, column in counted_members(translation)}
        gamma = _multipliers(prepared, iterate).gamma
        return ComponentMap((member, float(gamma[column])) for column, member in members.items())

    def __getstate__(self) -> dict[str, Any]:
        numbers = ("number", "objective", "infeasibility", "residual", "penalty")
        return {name: getattr(self, name) for name in numbers}


def write_history(translation: Translation, history: History) -> tuple[Iteration, ...]:
    if (prepared := history.prepared) is None:
        return ()
    return tuple(
        Iteration(
            iterate.number,
            translation.sign * prepared.objective(iterate.objective),
            iterate.infeasibility,
            iterate.residual,
            iterate.penalty,
            (translation, prepared, iterate),
        )
        for iterate in history.iterates
    )


def _multipliers(prepared: Prepared, iterate: Iterate) -> Multipliers:
    relaxation = Reformulation(prepared.problem)
    products = iterate.multipliers[relaxation.pairs] * iterate.y[relaxation.owners]
    gamma = totals(relaxation.members, products, len(iterate.x))
    scaled = Multipliers(iterate.multipliers[relaxation.general], gamma)
    with np.errstate(all="ignore"):
        return prepared.restore_multipliers(iterate.x, scaled)
