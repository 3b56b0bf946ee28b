"""Peers that matter for their bounds: CPLEX with perspective cones, HiGHS and OKRidge."""

import numpy as np
import pyomo.environ as pyo

from benchmarks.peers.mip import new_cplex, run_cplex
from benchmarks.peers.task import Task
from benchmarks.problems.models import RIDGE
from benchmarks.timing import Claim, UnsupportedError

# The share of the least eigenvalue, on a unit diagonal, that goes into the cones.
_SPLIT = 0.99


def solve_with_perspective(model: pyo.ConcreteModel, task: Task) -> Claim:
    """Each ``d x^2`` becomes ``d t``, with ``x^2 <= t z``."""
    market, size = task.market, len(task.market.returns)
    variances = market.covariance.diagonal()
    correlations = market.covariance / np.sqrt(np.outer(variances, variances))
    diagonal = _SPLIT * np.linalg.eigvalsh(correlations)[0] * variances
    x, z, t = (list(range(k * size, (k + 1) * size)) for k in range(3))
    solver = new_cplex()
    # Its default, outer approximation, leaves the bound near zero for a long time.
    strategy = solver.parameters.mip.strategy.miqcpstrat
    strategy.set(strategy.values.QCP_at_node)
    solver.variables.add(ub=market.caps.tolist())
    solver.variables.add(types="B" * size)
    solver.variables.add(obj=diagonal.tolist())
    rest = 2 * (market.covariance - np.diag(diagonal))
    solver.objective.set_quadratic([[x, row] for row in rest.tolist()] + [[[], []]] * 2 * size)
    rows = [
        ([x, [1.0] * size], "E", 1.0),
        ([x, market.returns.tolist()], "G", market.required_return),
        ([z, [1.0] * size], "L", float(task.kappa)),
    ]
    for i in x:
        rows.append(([[i, z[i]], [1.0, -float(market.caps[i])]], "L", 0.0))
        if task.family == "buyin":
            rows.append(([[i, z[i]], [1.0, -float(market.buy_ins[i])]], "G", 0.0))
        cone = [[i, t[i]], [i, z[i]], [1.0, -1.0]]
        solver.quadratic_constraints.add(quad_expr=cone, sense="L", rhs=0.0)
    expressions, senses, sides = map(list, zip(*rows, strict=True))
    solver.linear_constraints.add(expressions, senses, sides)
    values, claim = run_cplex(solver, task)
    model.x.set_values(dict(enumerate(values[:size])), skip_validation=True)
    return claim


def solve_with_highs(model: pyo.ConcreteModel, task: Task) -> Claim:
    pyo.TransformationFactory("cc.bigm").apply_to(model)
    options = {"threads": 1, "mip_rel_gap": task.gap}
    results = pyo.SolverFactory("appsi_highs").solve(model, timelimit=task.seconds, options=options)
    is_proven = results.solver.termination_condition == "optimal"
    return Claim("proven" if is_proven else "", results.problem.lower_bound)


def solve_with_okridge(model: pyo.ConcreteModel, task: Task) -> Claim:
    """It reads the arrays, and leaves the response's own square out of its objective."""
    try:
        from okridge.tree import BNBTree
    except ImportError:
        raise UnsupportedError("okridge is not installed") from None
    X, y = task.samples.features, task.samples.response
    tree = BNBTree(X=X, y=y, lambda2=RIDGE)
    _, coefficients, _, bound, _ = tree.solve(task.kappa, gap_tol=task.gap, time_limit=task.seconds)
    model.x.set_values(dict(enumerate(coefficients.tolist())))
    return Claim("", float(bound + y @ y))
