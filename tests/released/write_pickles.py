"""Writes the pickles of this folder. Run it with a released pyomo_cc first on the path.

Pyomo's own classes differ between its versions, so there is a file for each. With the number of
a format from 2 on as its argument, it writes the results of a richer model instead. With "models"
as a second argument, it writes what `models` returns.
"""

import gzip
import pickle
import sys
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


def curved():
    """Its results need every part of a translated model: a tape, a kink, integers and entries."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-4, 5), initialize=1)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    root = pyo.sqrt(1 + sum(x**2 for x in m.x.values()))
    misses = sum((m.x[i] - i) ** 2 for i in m.x)
    m.cost = pyo.Objective(expr=misses + root + abs(m.x[1] - m.n - 0.3))
    m.row = pyo.Constraint(expr=sum(m.x.values()) <= 5)
    m.few = CardinalityConstraint(m.x, 3)
    m.laws = CardinalityConstraint([pyo.exp(m.x[3]) - 2, m.x[4] ** 2 - m.x[2] - 1], 1)
    return m


def results(format_number):
    """Return results of every kind, beside the numbers that this version reads from them."""
    m, clash = curved(), curved()
    for x in clash.x.values():
        x.setlb(0.5)
    newer = SolverFactory("cc_salm").solve(m)
    costs = newer.solution_loader.get_reduced_costs()
    stored = {
        "model": m,
        "newer": newer,
        "values": [x.value for x in m.x.values()],
        "costs": [costs[x] for x in m.x.values()],
        "dual": newer.solution_loader.get_duals()[m.row],
        "path": pyomo_cc.solve_path(convex := nearest(), convex.total, [1, 2]),
        "convex": convex,
    }
    if format_number >= 3:
        stored["conflict"], stored["clash"] = pyomo_cc.find_conflict(clash), clash
        stored["list"] = pyo.SolverFactory("cc_salm").solve(convex, num_solutions=2)
    return stored


def models():
    """Return models that hold a rule, a lost rule or a replacement, and the transformations."""
    stored = {"abstract": abstract(), "lambda": dynamic(), "no objective": nearest()}
    m = stored["lambda"]
    m.each = CardinalityConstraint(m.t, rule=lambda m, t: ([m.u[t]], 1))
    stored["no objective"].cost.deactivate()
    stored["results"] = SolverFactory("cc_salm").solve(stored["no objective"])
    for name in ("cc.bigm", "cc.sos1", "cc.relaxation", "cc.tnlp"):
        transformation = pyo.TransformationFactory(name)
        stored[name] = transformation, transformation.create_using(stored["no objective"])
    return stored


def write(name, stored):
    name = f"{name}-pyomo-{version_info[0]}.{version_info[1]}.pickle.gz"
    Path(__file__).with_name(name).write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))


if __name__ == "__main__" and sys.argv[2:] == ["models"]:
    write(f"format-{sys.argv[1]}-models", models())
elif __name__ == "__main__" and len(sys.argv) > 1:
    write(f"format-{sys.argv[1]}", results(int(sys.argv[1])))
elif __name__ == "__main__":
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
    write(pyomo_cc.__version__, stored)
