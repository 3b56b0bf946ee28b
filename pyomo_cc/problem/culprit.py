from pyomo_cc.problem.convexity import find_nonconvex_term  # noqa: F401  STUB
