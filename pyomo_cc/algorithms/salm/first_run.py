"""SALM from the model's own point, on a working set, as the first start of the default search."""

from dataclasses import replace

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate, Salm
from pyomo_cc.algorithms.salm.relaxation import Relaxation
from pyomo_cc.algorithms.salm.restarts import chosen_by, has_chosen
from pyomo_cc.algorithms.salm.working_set import WorkingSet
from pyomo_cc.algorithms.search.rounding import round_point
from pyomo_cc.algorithms.search.starts import StartingPoint
from pyomo_cc.algorithms.supports.unlimited import Unlimited
from pyomo_cc.numerics.work import SECOND

# Of the time that is left, and of work. The rest is for the search.
_SHARE, _WORK = 0.3, 0.7 * SECOND
_NLP_ITERATIONS = 100


def salm_on_working_set(
    run: Run, unlimited: Unlimited
) -> tuple[StartingPoint, tuple[Iterate, ...]]:
    working_set, nlp = WorkingSet(run.restrictions, unlimited), run.restrictions.solver.nlp
    salm = Salm(
        Relaxation(run.problem), run.settings, nlp, run.clock.share(_SHARE), working_set.columns
    )
    salm = replace(salm, price=working_set.price, keep_rows=True, nlp_iterations=_NLP_ITERATIONS)
    history: list[Iterate] = []
    for iterate in salm.iterates(run.prepared.start):
        history.append(iterate)
        run.resources.observer.iterate(iterate, run.prepared.objective(iterate.objective))
        if has_chosen(run.problem, history) or sum(item.work for item in history) > _WORK:
            break
    support, x = chosen_by(run.problem, run.switches, history[-1])
    return round_point(run, "SALM", x, support), tuple(history)
