"""The solve for one kappa of a path, as a task for an executor."""

import os
import socket
import threading
from dataclasses import replace
from typing import NamedTuple

from pyomo_cc.algorithms.driver.solve import solve
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.run import Resources
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import History, Solution
from pyomo_cc.interface.solver.log import Log
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.subsolvers.base import NlpSolver


class PathProblem(NamedTuple):
    """What all kappas share."""

    prepared: Prepared
    position: int
    """Of the limit whose kappa varies."""
    settings: Settings
    nlp: NlpSolver | None
    sign: float


class KappaTask(NamedTuple):
    kappa: int
    clock: Clock
    seconds: float
    """The most that it may take of that clock's time, once it begins."""


class KappaResult(NamedTuple):
    solution: Solution
    log: list[str]
    worker: tuple[str, int, int]
    ledger: Ledger


def within(clock: Clock, seconds: float) -> Clock:
    part = clock.share(1.0)
    part.deadline = min(part.deadline, Clock(seconds).deadline)
    return part


def solve_kappa(problem: PathProblem, task: KappaTask) -> KappaResult | None:
    """None if there is no time left to begin."""
    if task.clock.expired():
        return None
    log = Log(sign=problem.sign)
    resources = Resources(within(task.clock, task.seconds), log, nlp=problem.nlp)
    with numerical_context(), resources.ledger.counting_calls():
        prepared = problem.prepared.with_kappa(problem.position, task.kappa)
        solution = solve(prepared, problem.settings, resources)
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    return KappaResult(replace(solution, history=History()), log.lines, worker, resources.ledger)
