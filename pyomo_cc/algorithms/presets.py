"""Each preset, as a list of stages."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.contradictions import Contradiction
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.stages import salm_on_all_variables, salm_on_working_set
from pyomo_cc.algorithms.search.enumeration import solve_all_supports
from pyomo_cc.algorithms.search.multistart import Effort, multistart
from pyomo_cc.algorithms.search.rounding import first_answers, search_from
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.subsolvers.base import Status


class Findings(NamedTuple):
    run: Run
    """Its incumbent holds the best point."""
    history: tuple[Iterate, ...] = ()
    cut_short: Termination | None = None
    contradiction: Contradiction | None = None
    proof: str | None = None


def paper(run: Run) -> Findings:
    salm = salm_on_all_variables(run)
    return Findings(run, salm.history, salm.cut_short)


def default(run: Run) -> Findings:
    run, unlimited, starts = first_answers(run)
    convex, target = is_convex(run.problem), -np.inf
    if convex and unlimited.status is Status.SOLVED:
        bound = run.problem.functions.at(unlimited.x).values[0]
        target = bound + 1e-9 * min(abs(bound), 1.0) + 1e-14 * max(abs(bound), 10.0)
    if run.incumbent.reaches(-np.inf):
        return Findings(run)
    if run.incumbent.reaches(target):
        return Findings(run, proof="the model is convex, and its limits do not bind")
    if run.clock.expired():
        return Findings(run)
    salm = salm_on_working_set(run, unlimited)
    effort = Effort.suited_to(run)
    if solve_all_supports(run, effort.per_support, convex):
        if convex and run.incumbent.best:
            return Findings(run, salm.history, proof="every support of a convex model was solved")
        effort = effort.after_enumeration()
    multistart(run, [salm.start, *starts], effort, target)
    return Findings(run, salm.history)


def warm_start(run: Run, x: Vector) -> Findings:
    """From a point of the original problem, which may break the limits."""
    search_from(run, run.prepared.reduce(x))
    return Findings(run)
