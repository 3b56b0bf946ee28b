"""Writes the pickles of this folder. Run it with a released pyomo_cc first on the path.

Pyomo's own classes differ between its versions, so there is a file for each.
"""

import gzip
import pickle
from pathlib import Path

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.dae import ContinuousSet
from pyomo.version import version_info

import pyomo_cc
from pyomo_cc import CardinalityConstraint, classify


def nearest():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 5))
    m.cost = pyo.Objective(expr=sum((m.x[i] - t) ** 2 for i, t in enumerate([3, 1, 2, 0.5])))
    m.k = pyo.Param(initialize=2, mutable=True)
    m.total = CardinalityConstraint(m.x, m.k, min_magnitude=2.5, at_least=1)
    m.pairs = CardinalityConstraint([0, 2], rule=lambda m, i: ([m.x[i], m.x[i + 1]], 1))
    m.moves = CardinalityConstraint([[m.x[0] - 1, m.x[1]], m.x[3] - 2], 2)
    return m


def abstract():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.x = pyo.Var(m.I, bounds=(0, 1))
    m.limit = CardinalityConstraint(m.x, 1)
    return m


def dynamic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.limit = CardinalityConstraint(m.u[:], 1)
    return m


if __name__ == "__main__":
    solved = nearest()
    stored = {
        "older": pyo.SolverFactory("cc_salm").solve(solved),
        "newer": SolverFactory("cc_salm").solve(solved),
        "report": classify(solved),
        "solved": solved,
        "fresh": nearest(),
        "bigm": pyo.TransformationFactory("cc.bigm").create_using(nearest()),
        "abstract": abstract(),
        "dynamic": dynamic(),
    }
    name = f"{pyomo_cc.__version__}-pyomo-{version_info[0]}.{version_info[1]}.pickle.gz"
    Path(__file__).with_name(name).write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))
