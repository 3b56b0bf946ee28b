"""Estimates the objective after any change ``v`` of the levels of the chains.

The states follow the levels through the linearised equalities. The estimate is::

    g'v + v'Hv / 2 + sum over groups k of (max over rows i of group k of (e[i] + R[i] v))

A group is either the rows that bound one epigraph variable, or a constraint with a large penalty.
Constraints in which other variables could make room are priced by their multipliers instead. So the
estimate is exact if the dynamics are linear, and the objective is quadratic or piecewise linear.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.linear_algebra import solve_kkt
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, row_counts, triplets
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.search.chains import Chains
from pyomo_cc.search.estimates import LocalModel
from pyomo_cc.supports.solver import SupportSolver

PENALTY = 1e9
"""The cost of violating a scaled constraint by one unit."""


class Schedule:
    """The estimate at one point. ``response`` has the change of all variables for each level."""

    def __init__(
        self, subproblems: SupportSolver, chains: Chains, x: Vector, model: LocalModel
    ) -> None:
        problem, rows = subproblems.problem, sp.csr_array(model.rows)
        self.chains, self.x, jumps = chains, x, chains.jumps(x)
        self.jumps = np.where(
            chains.is_integer | np.roll(chains.is_integer, 1), jumps.round(), jumps
        )
        is_equality = problem.row_lower == problem.row_upper
        is_other = ~chains.pulses.any(axis=1)
        is_state = is_other & problem.is_plain_continuous & (is_equality @ abs(rows) > 0)
        responses = chains.responses or _responses(subproblems, chains, model, is_state)
        if problem.is_quadratic_program:  # No start is charged, so none depends on which ran first.
            chains.responses = responses
        else:
            subproblems.work.add(work.MATRIX_ASSEMBLY + responses[0].size / 10)
        self.response, self.hessian, of_rows = responses

        # Each side of a constraint or a bound becomes a row `excess + terms @ step <= 0`.
        values = np.r_[problem.functions.at(x).values[1:], x]
        lower, upper = (
            np.r_[problem.row_lower, problem.lower],
            np.r_[problem.row_upper, problem.upper],
        )
        excess = np.r_[values - upper, lower - values]
        sides = np.flatnonzero(np.isfinite(excess))
        source, signs = sides % len(values), np.where(sides < len(values), 1.0, -1.0)
        terms = sp.vstack([rows, sp.identity(len(x))], format="csr")[source]
        others = np.flatnonzero(is_other & ~is_state)
        at, places, slopes = triplets(terms[:, others])
        owners, costs = others[places], model.slopes - model.multipliers @ rows
        weights, count = (
            -costs[owners] / (slopes * signs[at]),
            np.bincount(at, minlength=len(sides)),
        )
        is_epigraph = problem.is_plain_continuous & (problem.functions.forms_per_variable == 0)
        is_epigraph[owners[(count[at] > 1) | (weights == 0)]] = False
        is_piece, is_hard = is_epigraph[owners] & (weights > 0), count == 0
        multipliers = np.r_[model.multipliers, 0 * x]
        multipliers[np.r_[source[is_hard], source[at[is_piece]]]] = 0.0
        is_law = is_equality & (abs(rows) @ is_state > 0)
        self.gradient = (costs + multipliers[: len(is_law)] @ rows) @ self.response
        is_hard &= ~np.r_[is_law, 0 * x > 0][source]

        slopes, excess = np.r_[of_rows, self.response][source] * signs[:, None], excess[sides]
        lengths = row_counts(slopes)
        self.room = np.full((2, len(jumps)), np.inf) * [[-1], [1]]
        """How far each level may fall and rise, by the constraints that hold no other level."""
        row, slot, slope = triplets(slopes * (is_hard & (lengths == 1))[:, None])
        np.maximum.at(self.room[0], slot[slope < 0], (-excess[row] / slope)[slope < 0])
        np.minimum.at(self.room[1], slot[slope > 0], (-excess[row] / slope)[slope > 0])
        order = np.flatnonzero(is_piece)[np.argsort(owners[is_piece], kind="stable")]
        kept = np.r_[at[order], hard := np.flatnonzero(is_hard & (lengths > 1))]
        weights = np.r_[weights[order], np.full(len(hard), PENALTY)]
        self.slopes = slopes[kept] * weights[:, None]
        self.excess = (excess[kept] - RESOLUTION * is_hard[kept]) * weights
        self.pieces = len(order)
        """The number of rows that bound epigraph variables. The constraints come after them."""
        self.groups: Indices = np.unique(owners[order], return_index=True)[1]
        """The first row of each epigraph variable."""
        self.price = float(np.maximum(model.slopes[problem.entries.count_columns], 0.0).sum())
        """What one more change costs, if kappa is a variable."""
        subproblems.work.add(work.MATRIX_ASSEMBLY + slopes.size / 100)

    @cached_property
    def in_jumps(self) -> tuple[Vector, Vector, Vector]:
        """``g``, ``H`` and ``R'`` in terms of the jumps, each of which moves all later levels."""
        gradient, hessian, slopes = (
            part[::-1].cumsum(axis=0)[::-1] for part in (self.gradient, self.hessian, self.slopes.T)
        )
        return gradient, hessian[:, ::-1].cumsum(axis=1)[:, ::-1], np.ascontiguousarray(slopes)

    @property
    def is_separable(self) -> bool:
        """Whether no curvature and no epigraph variable couples two levels."""
        diagonal, holds = np.abs(self.hessian.diagonal()), self.slopes[: self.pieces] != 0
        if self.pieces and np.logical_or.reduceat(holds, self.groups).sum(axis=1).max() > 1:
            return False
        return bool(np.abs(self.hessian).sum() <= (1 + RESOLUTION) * diagonal.sum())

    def cost_of_rows(self, changes: Vector) -> Vector:
        """Return the last term of the estimate, for each row of values of ``R v``."""
        excess = changes + self.excess
        costs = np.maximum(excess[:, self.pieces :], 0.0).sum(axis=1)
        if self.pieces:
            costs += np.maximum.reduceat(excess[:, : self.pieces], self.groups, axis=1).sum(axis=1)
        return costs


def _responses(
    subproblems: SupportSolver, chains: Chains, model: LocalModel, is_state: Mask
) -> tuple[Vector, Vector, Vector]:
    """Return the derivatives of the variables in the levels, the Hessian, and those of the rows."""
    problem, response, states = subproblems.problem, chains.pulses.copy(), np.flatnonzero(is_state)
    moved = np.flatnonzero(is_state | response.any(axis=1))
    hessian, rows = model.hessian_block(moved, moved), sp.csr_array(model.rows)
    laws = rows[
        np.flatnonzero((problem.row_lower == problem.row_upper) & (abs(rows) @ is_state > 0))
    ]
    if len(states):  # Where the equalities leave a choice, the states move as little as they can.
        shift = np.r_[np.ones(len(states)), np.full(laws.shape[0], -(ACCURACY**1.5))]
        right = np.r_[response[states], -(laws @ response)]
        solved = solve_kkt(sp.csr_array((len(states),) * 2), laws[:, states], shift, right)
        response[states] = 0.0 if solved is None else np.nan_to_num(solved[: len(states)])
    of_rows = dense(rows @ response)
    of_rows[np.abs(of_rows) <= ACCURACY * (abs(rows) @ np.abs(response))] = 0.0
    return response, response[moved].T @ (hessian @ response[moved]), of_rows
