"""An LP with many deviations is solved by its dual, and must give the same answer as SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.highs import linear_program, solve_lp


def fit(seed, total=1.0, cost=1.0, count=160):
    """Return a weighted fit with bounds, a fixed variable and one equality."""
    rng = np.random.default_rng(seed)
    data, seen, own = rng.normal(size=(count, 5)), rng.normal(size=count), -sp.identity(count)
    rows = sp.csr_array(sp.bmat([[data, own], [data, -own], [np.ones((1, 5)), None]]))
    far, least = np.full(count, np.inf), 0.0 if seed % 2 else -np.inf
    lower = np.r_[-9 if total > 9 else -np.inf, 0, -0.1, 0.2, -1, np.full(count, least)]
    upper = np.r_[9 if total > 9 else np.inf, 1, 0.01, 0.2, 1, far]
    costs = np.r_[rng.normal(size=5), cost * rng.uniform(0.5, 2, count)] * 10.0 ** (seed - 2)
    return costs, rows, (lower, upper), (np.r_[-far, seen, total], np.r_[seen, far, total])


@pytest.mark.parametrize("seed", range(5))
def test_the_point_and_the_multipliers_are_optimal(seed):
    costs, rows, bounds, (low, high) = program = fit(seed)
    found = solve_lp(linear_program(*program), Clock())
    sides = np.r_[high, -low]
    both = sp.vstack([rows, -rows], "csr")[sides < np.inf]
    expected = linprog(costs, both, sides[sides < np.inf], bounds=np.transpose(bounds))
    assert found.objective == pytest.approx(expected.fun, rel=1e-9)
    slopes, values = costs + found.multipliers @ rows, rows @ found.x
    assert np.clip(found.x - slopes, *bounds) == pytest.approx(found.x, abs=1e-9)
    assert np.clip(values + found.multipliers, low, high) == pytest.approx(values, abs=1e-9)


def test_an_lp_without_an_optimum_keeps_its_verdict():
    assert solve_lp(linear_program(*fit(0, total=99)), Clock()).status is Status.INFEASIBLE
    assert solve_lp(linear_program(*fit(0, cost=-1)), Clock()).status is Status.UNBOUNDED
