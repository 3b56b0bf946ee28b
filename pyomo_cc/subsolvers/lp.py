"""Linear programs, by the HiGHS solver in SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status

_STATUSES = {0: Status.SOLVED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


def solve_lp(problem: Problem, clock: Clock) -> Result:
    functions = problem.functions
    linear = sp.csr_array(functions.linear)[: functions.count]
    rows, constants = linear[1:], functions.constants[1 : functions.count]
    lower, upper = problem.row_lower - constants, problem.row_upper - constants
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    answer = linprog(
        linear[:1].toarray()[0],
        A_ub=sp.vstack([rows[above], -rows[below]]),
        b_ub=np.r_[upper[above], -lower[below]],
        A_eq=rows[equal],
        b_eq=lower[equal],
        bounds=np.c_[problem.lower, problem.upper],
        method="highs-ds",
        options={
            "presolve": False,  # it cannot always tell infeasible from unbounded
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "time_limit": min(max(clock.remaining, 0.01), 1e9),
        },
    )
    status = _STATUSES.get(answer.status, Status.FAILED)
    work = 2000 + rows.nnz + answer.nit * (10 + rows.nnz / 200)
    multipliers = np.zeros(problem.row_count)
    if status is not Status.SOLVED:
        return Result(status, problem.clip(np.zeros(problem.size)), np.inf, multipliers, work)
    multipliers[equal] = -answer.eqlin.marginals
    multipliers[above] -= answer.ineqlin.marginals[: above.sum()]
    multipliers[below] += answer.ineqlin.marginals[above.sum() :]
    x = problem.clip(answer.x)
    return Result(status, x, float(functions.at(x).values[0]), multipliers, work)
