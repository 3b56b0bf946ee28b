"""Models for the solver's tests, with answers that do not come from the solver."""

import io
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_cc import CardinalityConstraint

ROOT = Path(__file__).parents[2]


def legacy(**keywords):
    return pyo.SolverFactory("cc_salm", **keywords)


def current(**keywords):
    return SolverFactory("cc_salm", **keywords)


def nearest(kappa=2, sense=pyo.minimize):
    """With kappa 2 the answer is (2.5, 0, 1.5, 0), at a squared distance of 1.75."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-5, 5))
    distance = sum((m.x[i] - target) ** 2 for i, target in enumerate((3, 1, 2, 0.5)))
    m.cost = pyo.Objective(expr=int(sense) * distance, sense=sense)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 4)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


NEAREST = [2.5, 0, 1.5, 0]


def not_convex(m):
    """The same optimum, where no proof can end the solve before SALM runs."""
    m.idle = pyo.Constraint(expr=m.x[0] * m.x[1] <= 1e3)
    return m


def unprovable(m):
    """The same, by a concave term that is always zero. A QP stays one, and so stays quick."""
    m.spare = pyo.Var()
    m.cost.expr -= m.spare**2
    m.never = CardinalityConstraint([m.spare], 0)
    return m


def with_suffixes(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def samples(columns, seed=0):
    """Correlated features, so that a greedy choice is not the best."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(columns + 5, columns)) + rng.normal(size=(columns + 5, 1))
    return features, rng.normal(size=columns + 5)


def regression(columns, kappa, seed=0):
    features, response = samples(columns, seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(columns))
    fits = (sum(a * m.x[j] for j, a in enumerate(row)) for row in features.tolist())
    pairs = zip(fits, response.tolist(), strict=True)
    m.cost = pyo.Objective(expr=sum((fit - y) ** 2 for fit, y in pairs))
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def best_subset(columns, kappa, seed=0):
    """The least cost of `regression`, and its support, by enumeration."""
    features, response = samples(columns, seed)

    def cost(support):
        chosen = features[:, list(support)]
        return np.sum((chosen @ np.linalg.lstsq(chosen, response, rcond=None)[0] - response) ** 2)

    support = min(itertools.combinations(range(columns), min(kappa, columns)), key=cost)
    return cost(support), list(support)


def values(m):
    return [variable.value for variable in m.x.values()]


def printed(m):
    stream = io.StringIO()
    m.pprint(ostream=stream)
    return stream.getvalue()


def structure(m):
    """All that pprint shows but the values and the import suffixes."""
    twin = m.clone()
    for variable in twin.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.value = None
        variable.stale = True
    for suffix in twin.component_objects(pyo.Suffix):
        if suffix.import_enabled():
            suffix.clear()
    return printed(twin)


def python(script, **keywords):
    """A process that runs the script, with these models at hand."""
    opening = "from tests.interface.models import *\nfrom pyomo_cc import solve_path\n"
    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **keywords}
    command = [sys.executable, "-c", opening + script]
    return subprocess.Popen(command, cwd=ROOT, text=True, **keywords)
