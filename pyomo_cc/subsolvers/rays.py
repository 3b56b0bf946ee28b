"""Finds a direction without curvature along which a QP falls for ever.

Iterating cannot: far out along it, rounding hides the slope, and the point looks optimal.
"""

import numpy as np
from scipy.optimize import linprog

from pyomo_cc.numerics.matrices import dense
from pyomo_cc.problem.problem import Problem


def has_falling_ray(problem: Problem) -> bool:
    origin = problem.functions.at(np.zeros(problem.size))
    jacobian = dense(origin.jacobian)
    hessian = dense(origin.hessian(np.eye(1, problem.functions.count)[0]).block())
    roots = np.sqrt(np.abs(hessian.diagonal()))
    roots[roots == 0] = 1.0
    curvatures, directions = np.linalg.eigh(hessian / np.outer(roots, roots))
    flat = directions[:, np.abs(curvatures) <= 1e-15 * problem.size] / roots[:, None]
    if not flat.size:
        return False
    flat /= np.abs(flat).max(axis=0)
    moves = np.concatenate([jacobian[1:] @ flat, flat])
    capped = np.isfinite(np.r_[problem.row_upper, problem.upper])
    floored = np.isfinite(np.r_[problem.row_lower, problem.lower])
    blocking = np.concatenate([moves[capped], -moves[floored]])
    best = linprog(jacobian[0] @ flat, blocking, np.zeros(len(blocking)), bounds=(-1, 1))
    if best.status != 0 or (blocking @ best.x).max(initial=0.0) > 1e-13:
        return False
    return bool(best.fun < -1e-6 * (np.abs(jacobian[0]) @ np.abs(flat @ best.x)) - 1e-12)
