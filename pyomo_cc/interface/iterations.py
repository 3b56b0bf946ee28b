"""SALM's iterations, in the units and the components of the user's model."""

from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cc.interface.diagnostics.diagnosis import counted_members
from pyomo_cc.numerics.matrices import totals
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.reduction import Multipliers
from pyomo_cc.results.points import Iteration
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.salm.subproblem import Reformulation
from pyomo_cc.solve.solution import History
from pyomo_cc.translate.model import Translation


class _IterateInModel(NamedTuple):
    """Maps an iterate back to the model. Few users ask for that, so it is done on demand."""

    translation: Translation
    presolved: PresolvedProblem
    iterate: Iterate

    def values(self) -> ComponentMap:
        values = self.presolved.restore(self.iterate.x).tolist()
        return ComponentMap(zip(self.translation.variables, values, strict=False))

    def multipliers(self) -> ComponentMap:
        values = self._restored().rows.tolist()
        return ComponentMap(zip(self.translation.constraints, values, strict=False))

    def gamma(self) -> ComponentMap:
        members = {column: member for member, column in counted_members(self.translation)}
        gamma = self._restored().gamma
        return ComponentMap((member, float(gamma[column])) for column, member in members.items())

    def _restored(self) -> Multipliers:
        iterate, relaxation = self.iterate, Reformulation(self.presolved.problem)
        products = iterate.multipliers[relaxation.pairs] * iterate.y[relaxation.owners]
        gamma = totals(relaxation.members, products, len(iterate.x))
        scaled = Multipliers(iterate.multipliers[relaxation.general], gamma)
        with np.errstate(all="ignore"):
            return self.presolved.restore_multipliers(iterate.x, scaled)


def write_history(translation: Translation, history: History) -> tuple[Iteration, ...]:
    """Return the iterations as the results show them."""
    if (presolved := history.presolved) is None:
        return ()
    return tuple(
        Iteration(
            iterate.number,
            translation.sign * presolved.objective(iterate.objective),
            iterate.infeasibility,
            iterate.residual,
            iterate.penalty,
            _IterateInModel(translation, presolved, iterate),
        )
        for iterate in history.iterates
    )
