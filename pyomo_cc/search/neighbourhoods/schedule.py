"""Estimates the objective after any change ``v`` of the levels of the chains.

The states follow the levels through the linearised equalities. The estimate is::

    g'v + v'Hv / 2 + sum over groups k of (max over rows i of group k of (e[i] + R[i] v))

A group is either the rows that bound one epigraph variable, or a constraint with a large penalty.
Constraints in which other variables could make room are priced by their multipliers instead. So the
estimate is exact if the dynamics are linear, and the objective is quadratic or piecewise linear.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, row_counts, sparse_lu, triplets
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.search.neighbourhoods.estimates import LocalModel
from pyomo_cc.supports.solver import SupportSolver

# A simulation takes so many steps.
_NEWTON_STEPS = 4
PENALTY = 1e9
"""The cost of violating a scaled constraint by one unit."""


class Schedule:
    """The estimate at one point. ``response`` has the change of all variables for each level."""

    def __init__(
        self, subproblems: SupportSolver, chains: Chains, x: Vector, model: LocalModel
    ) -> None:
        problem, rows = subproblems.problem, sp.csr_array(model.rows)
        self.chains, self.x, self.jumps = chains, x, chains.jumps(x)
        is_whole = chains.is_integer | np.roll(chains.is_integer, 1)
        self.jumps[is_whole] = self.jumps[is_whole].round()
        is_equality = problem.row_lower == problem.row_upper
        is_other = ~chains.pulses.any(axis=1) & (problem.lower < problem.upper)
        is_state = is_other & problem.is_plain_continuous & (is_equality @ abs(rows) > 0)
        is_law = is_equality & (abs(rows) @ is_state > 0)
        self._subproblems, self._states = subproblems, np.flatnonzero(is_state)
        self._laws, self._rows = np.flatnonzero(is_law), rows
        responses = chains.responses or self._responses(model)
        if problem.is_quadratic_program:  # No start is charged, so none depends on which ran first.
            chains.responses = responses
        else:
            subproblems.work.add(work.MATRIX_ASSEMBLY + responses[0].size / 10)
        self.response, self.hessian, of_rows = responses

        # Each side of a constraint or a bound becomes a row `excess + terms @ step <= 0`.
        values = np.r_[problem.functions.at(x).values[1:], x]
        upper = np.r_[problem.row_upper, problem.upper]
        excess = np.r_[values - upper, np.r_[problem.row_lower, problem.lower] - values]
        sides = np.flatnonzero(np.isfinite(excess))
        source, signs = sides % len(values), np.where(sides < len(values), 1.0, -1.0)
        terms = sp.vstack([rows, sp.identity(len(x))], format="csr")[source]
        # States that outnumber their equations can make room, like any other free variable.
        others = np.flatnonzero(is_other & ~(is_state & (is_state.sum() <= is_law.sum())))
        at, places, slopes = triplets(terms[:, others])
        owners, costs = others[places], model.slopes - model.multipliers @ rows
        weights = -costs[owners] / (slopes * signs[at])
        count = np.bincount(at, minlength=len(sides))
        is_epigraph = problem.is_plain_continuous & (problem.functions.forms_per_variable == 0)
        is_epigraph[owners[(count[at] > 1) | (weights == 0) | is_state[owners]]] = False
        is_piece, is_hard = is_epigraph[owners] & (weights > 0), count == 0
        is_hard &= ~np.isin(source, self._laws)
        is_priced = ~np.isin(np.arange(len(is_law)), np.r_[source[at[is_piece]], source[is_hard]])
        self._weights = np.r_[1.0, model.multipliers * is_priced]
        self.gradient = (costs + self._weights[1:] @ rows) @ self.response

        slopes, excess = np.r_[of_rows, self.response][source] * signs[:, None], excess[sides]
        lengths = row_counts(slopes)
        self.room = np.full((2, len(self.jumps)), np.inf) * [[-1], [1]]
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

    def simulated(self, points: Vector) -> tuple[Vector, Vector]:
        """Return these points with states nearer to their equations, and the objective's changes.

        Each step of Newton's method uses the Jacobian at ``x``, so all points share one solve.
        """
        problem, laws = self._subproblems.problem, self._laws
        functions, steps = problem.functions, _NEWTON_STEPS * bool(len(laws))
        values = np.array([functions.at(x).values for x in points])
        for _ in range(steps):
            residuals = finite_part(values[:, laws + 1] - problem.row_lower[laws])
            points[:, self._states] -= self._through_laws(residuals.T).T
            values = np.array([functions.at(x).values for x in problem.clip(points)])
        tapes = [len(stage.outer.tape.steps) for stage in functions.stages]
        cost = len(points) * (work.values(functions.forms.size, tapes) + problem.size / 10)
        self._subproblems.work.add((1 + steps) * (cost + work.MATRIX_ASSEMBLY / 3))
        changes = (values - functions.at(self.x).values) @ self._weights
        return problem.clip(points), np.nan_to_num(changes, nan=np.inf)

    def _through_laws(self, right: Vector) -> Vector:
        """Return the least changes of the states that move their equations by these columns."""
        count = len(self._states)
        return self._factors.solve(np.r_[np.zeros((count, right.shape[1])), right])[:count]

    @cached_property
    def _factors(self) -> Any:
        """The factors of the augmented system for `_through_laws`, which a ridge keeps regular."""
        laws = self._rows[self._laws][:, self._states]
        ridge, unit = (ACCURACY * sp.identity(count) for count in laws.shape)
        return sparse_lu(sp.bmat([[unit, laws.T], [laws, -ridge]]))

    def _responses(self, model: LocalModel) -> tuple[Vector, Vector, Vector]:
        """Return the derivatives of the variables in the levels, ``H``, and those of the rows."""
        response, rows = self.chains.pulses.copy(), self._rows
        if len(self._laws):
            response[self._states] = -self._through_laws(rows[self._laws] @ response)
        moved, of_rows = np.flatnonzero(response.any(axis=1)), rows @ response
        of_rows[np.abs(of_rows) <= ACCURACY * (abs(rows) @ np.abs(response))] = 0.0
        hessian = response[moved].T @ (model.hessian_block(moved, moved) @ response[moved])
        return response, hessian, of_rows
