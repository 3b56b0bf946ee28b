"""Finds feasible supports of a linear problem whose rows rule out most supports::

    min  c'x + sum_j w_j |x_j|    subject to the rows and bounds,    j over the counted variables

A vertex of this LP is sparse, and always meets the rows. The first weights are equal and large, as
in basis pursuit, and later ones are random. While the solution breaks a limit, the weights are
raised and divided by the sizes of its entries, which drives the small ones to zero (the reweighting
of Candès, Wakin and Boyd, 2008).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Vector, dense, diagonal
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import Run
from pyomo_cc.subsolvers.highs import RepeatedProgram, linear_program

_DRAWS, _REWEIGHTINGS, _WORK = 40, 5, 0.3 * WORK_PER_SECOND
# The first penalty is this many times the objective.
_DOMINANT = 100.0
# This share of the largest entry is added to each, so that an entry at zero can still return.
_SMOOTHING = 0.1


def search_by_penalties(run: Run) -> None:
    """Offer the incumbent the best point that random weights lead to."""
    best = None
    for x in _sparse_vertices(run):
        found = run.subproblems.solve(run.classes.nonzero(x), x)
        best = found if found and found.beats(best) else best
    run.incumbent.offer(best, "L1 penalties")


def _sparse_vertices(run: Run) -> Iterator[Vector]:
    """Yield those solutions of the penalised LP that keep the limits."""
    problem, classes = run.problem, run.classes
    budget, rng = run.subproblems.budget(_WORK), np.random.default_rng(run.settings.seed)
    program = RepeatedProgram(_with_sizes(problem), run.clock)
    costs, owners = dense(problem.functions.linear[:1])[0], classes.class_of[problem.counted]

    def solve(weights: Vector) -> Vector | None:
        if budget.is_spent():
            return None
        x, spent = program.minimise(np.r_[costs, weights])
        run.subproblems.work.add(spent)
        return None if x is None else np.where(np.abs(x) > ACCURACY, x, 0.0)[: problem.size]

    plain = solve(np.zeros(len(owners)))
    if plain is None or not classes.nonzero(plain):
        return
    # At this weight, the penalty of the plain solution is as large as its objective.
    typical = (np.abs(costs) @ np.abs(plain) or 1.0) / np.abs(plain[problem.counted]).sum()
    for draw in range(_DRAWS):
        factors = rng.lognormal(rng.normal(), 1.0, len(classes))[owners] if draw else _DOMINANT
        weights = drawn = typical * factors * np.ones(len(owners))
        for step in range(_REWEIGHTINGS):
            if (x := solve(weights)) is None:
                return
            if classes.admits(classes.nonzero(x)):
                yield x
                break
            sizes = classes.sizes(x)
            weights = 2**step * drawn / (sizes[owners] / (sizes.max() or 1.0) + _SMOOTHING)


def _with_sizes(problem: Problem) -> Problem:
    """Return the LP with one more variable for each counted one, which is at least its size."""
    functions, count = problem.functions, int(problem.counted.sum())
    counted, sizes = diagonal(np.ones(problem.size))[problem.counted], diagonal(np.ones(count))
    own = sp.csr_array(functions.linear[1 : functions.count])
    rows = sp.csr_array(sp.bmat([[own, None], [counted, sizes], [-counted, sizes]]))
    constants, zeros = functions.constants[1 : functions.count], np.zeros(count)
    return linear_program(
        np.zeros(problem.size + count),
        rows,
        (np.r_[problem.lower, zeros], np.r_[problem.upper, zeros + np.inf]),
        (
            np.r_[problem.row_lower - constants, zeros, zeros],
            np.r_[problem.row_upper - constants, zeros + np.inf, zeros + np.inf],
        ),
    )
