"""The unit of time: Ipopt with its defaults on the model without its limits, all in native code."""

import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_cc.functions.outer import CASADI_ALGEBRA
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import ProblemProgram
from pyomo_cc.translate.model import translate

REPEATS = 3


def native_program(problem: Problem) -> dict[str, ca.SX]:
    x = ca.SX.sym("x", problem.size)
    objective, *rows = ProblemProgram(problem).expressions(ca.vertsplit(x), CASADI_ALGEBRA)
    return {"x": x, "f": objective, "g": ca.vertcat(*rows)}


class PlainIpopt:
    def __init__(self, model: pyo.ConcreteModel) -> None:
        translation = translate(model)
        self.problem = translation.problem
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self.solver = ca.nlpsol("plain", "ipopt", native_program(self.problem), quiet)
        self._start = np.nan_to_num(translation.lift(translation.current_values()))

    def solve(self, upper: np.ndarray) -> dict[str, ca.DM]:
        """From the model's own point, under these upper bounds."""
        problem = self.problem
        sides = {"lbg": problem.row_lower, "ubg": problem.row_upper}
        return self.solver(x0=self._start, lbx=problem.lower, ubx=upper, **sides)


def plain_seconds(model: pyo.ConcreteModel) -> float:
    """The least of a few solves. Neither reading the model nor building its derivatives counts."""
    ipopt, seconds = PlainIpopt(model), []
    while len(seconds) < REPEATS and sum(seconds) < 1:
        begun = time.perf_counter()
        ipopt.solve(ipopt.problem.upper)
        seconds.append(time.perf_counter() - begun)
    return min(seconds)
