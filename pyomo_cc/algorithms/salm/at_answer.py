"""One iteration of Algorithm 5.1 from an answer that another stage has found.

Step 1 may choose any multipliers. With those of the answer, the answer itself passes the test (14)
of Step 2, so no subproblem needs solving. Steps 3 and 4 then measure it as they would any iterate.
"""

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate, updated
from pyomo_cc.algorithms.salm.relaxation import Reformulation
from pyomo_cc.numerics.matrices import Vector, finite_part, quotient, totals

_PENALTY = 1.0


def iteration_at(run: Run, x: Vector, of_rows: Vector | None) -> Iterate:
    """The integers and sets stay as they are."""
    problem, relaxation = run.problem, Reformulation(run.problem)
    members, owners = relaxation.members, relaxation.owners
    y, multipliers = relaxation.consistent_y(x), np.zeros(len(relaxation.lower))
    if of_rows is not None:
        multipliers[relaxation.general] = of_rows
    slopes = np.r_[1.0, multipliers[relaxation.general]] @ problem.functions.at(x).jacobian
    columns, slopes = np.flatnonzero(~problem.in_choices & np.isfinite(slopes)), finite_part(slopes)
    # An entry on its magnitude leans on that, and gamma cancels what this adds to the slope in y.
    values = x[members]
    rates = relaxation.floor_slopes + 2 * relaxation.floor_curvatures * values
    is_on_floor = (y == 0) & np.isclose(problem.entries.sizes(x), relaxation.magnitudes, atol=0.0)
    pressure = totals(owners, slopes[members] * rates, len(y))
    floors = np.maximum(quotient(pressure, totals(owners, rates**2, len(y))), 0.0) * is_on_floor
    squares = totals(owners, values**2, len(y))
    leaning = quotient(floors * relaxation.magnitudes, squares)[owners] * values
    # The zero entries that hold a variable share its slope.
    holding = quotient(-slopes, totals(members, y[owners], problem.size))[members] * y[owners]
    multipliers[relaxation.floors], multipliers[relaxation.pairs] = floors, leaning + holding
    return updated(relaxation, x, y, multipliers, run.settings.rho_0 or _PENALTY, columns, None)
