"""A stage of a solve, the state that the stages share, and the loop that runs them."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cc.run.bound import Bound
from pyomo_cc.run.run import Run
from pyomo_cc.run.statistics import Agreement
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.search.multistart import Multistart
from pyomo_cc.search.unlimited import UnlimitedSolution
from pyomo_cc.solve.contradictions import Contradiction
from pyomo_cc.solve.prover import Prover
from pyomo_cc.solve.solution import Solution, Termination
from pyomo_cc.supports.candidate import StartingPoint


@dataclass
class SolveState:
    """All that one stage hands to the next."""

    run: Run
    """Its incumbent holds the best point. A stage that rescales the problem replaces it."""
    done: list["Stage"] = field(default_factory=list)
    """The stages whose turn is over, whether they ran or not."""
    contradiction: Contradiction | None = None
    """A reason, found without any solve, why the problem is infeasible."""
    unlimited: UnlimitedSolution = field(init=False)
    """The solution of the problem without its limits. The stage "rounding" sets it."""
    starts: list[StartingPoint] = field(default_factory=list)
    """The first points, from which the search begins."""
    prover: Prover = field(init=False)
    """The branch and bound. The stage "structure" sets it, and the next field."""
    search: Multistart = field(init=False)
    history: tuple[Iterate, ...] = ()
    """The iterations of SALM from the model's own point."""
    cut_short: Termination | None = None
    """The limit that stopped SALM, if one did."""
    agreement: Agreement | None = None
    bound: Bound = field(default_factory=Bound)
    """The bound on the original objective."""
    is_finished: bool = False
    """Whether the gap is closed, so that more time would have changed nothing."""
    solution: Solution = field(init=False)
    """The answer so far, in the original problem. The stage "polish" sets it."""
    is_literal: bool = False
    """Whether the solution comes from solving again, with the objective as it is written."""


class Stage(NamedTuple):
    """One step of a solve. Its function offers the points that it finds to the incumbent."""

    name: str
    account: str
    """The key of ``statistics.seconds`` under which its time and its points are reported."""
    condition: Callable[[SolveState], bool]
    """The stage is skipped unless this holds when its turn comes."""
    function: Callable[[SolveState], None]
    is_essential: bool = False
    """Whether later stages need its result. Otherwise a failed factorisation ends only it."""


def run_stages(stages: Iterable[Stage], run: Run) -> SolveState:
    """Run the stages in their order, and return the state that they leave."""
    state = SolveState(run)
    for stage in stages:
        if stage.condition(state):
            survived = () if stage.is_essential else (np.linalg.LinAlgError,)
            with run.stats.stage(stage.account), contextlib.suppress(*survived):
                stage.function(state)
        state.done.append(stage)
    return state
