"""Why a solve stopped, in the words of each of Pyomo's two solver interfaces."""

from typing import NamedTuple

from pyomo.contrib.solver.common.results import TerminationCondition as Current
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Legacy

from pyomo_cc.algorithms.termination import Termination


class Condition(NamedTuple):
    current: Current
    legacy: Legacy
    status: SolverStatus = SolverStatus.warning


CONDITIONS = {
    Termination.CONVERGED: Condition(
        Current.convergenceCriteriaSatisfied, Legacy.optimal, SolverStatus.ok
    ),
    Termination.NOT_CONVERGED: Condition(Current.unknown, Legacy.feasible),
    Termination.ITERATION_LIMIT: Condition(Current.iterationLimit, Legacy.maxIterations),
    Termination.TIME_LIMIT: Condition(Current.maxTimeLimit, Legacy.maxTimeLimit),
    Termination.INTERRUPTED: Condition(Current.interrupted, Legacy.userInterrupt),
    # Pyomo's own mapping would call this "infeasible", which is more than is known.
    Termination.NO_FEASIBLE_POINT: Condition(Current.locallyInfeasible, Legacy.noSolution),
    Termination.INFEASIBLE: Condition(Current.provenInfeasible, Legacy.infeasible),
    Termination.UNBOUNDED: Condition(Current.unbounded, Legacy.unbounded),
}
