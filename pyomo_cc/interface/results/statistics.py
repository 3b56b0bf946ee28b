"""What a solve cost, as plain data."""

from pyomo.common.collections import Bunch

from pyomo_cc.algorithms.bound import PROVEN
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.interface.results.answer import Answer


def statistics_of(ledger: Ledger, answer: Answer, started: float) -> Bunch:
    """A later stage that only refines the answer has not found it."""
    objective, found_by = answer.solution.objective, None
    if objective is not None:
        near = objective + PROVEN * abs(objective)
        steps = [step for step in ledger.improvements if step.objective <= near]
        steps = steps or ledger.improvements[-1:]
        found_by = steps[0].stage if steps else "reading"
    statistics = Bunch(nodes=ledger.nodes, starts=ledger.starts, subsolver_calls=ledger.calls)
    statistics["found_by"], statistics["seconds"] = found_by, dict(ledger.seconds)
    statistics["progress"] = [
        (time - started, stage, float(answer.sign * value))
        for time, stage, value in ledger.improvements
    ]
    return statistics
