"""The numeric problem that every algorithm works on. It is problem (1) of the paper::

minimise f(x)   subject to   row_lower <= g(x) <= row_upper,   lower <= x <= upper,
                             cardinality limits, and any integers and ordered sets
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, freeze, triplets
from pyomo_cc.problem.discrete import NO_DISCRETE, DiscreteVariables
from pyomo_cc.problem.kinks import Epigraphs, Kinks, Pieces
from pyomo_cc.problem.limits import Entries, Limit

# From this many state variables on, a problem is treated as a large system of equations.
_MANY_STATES = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """An immutable problem. Function zero is minimised, and the later functions are the
    constraints.

    ``row_lower`` and ``row_upper`` are the *sides* of the constraints, so constraint ``i`` is
    function ``i + 1``. A multiplier is positive at an upper side and negative at a lower one, so
    that the gradient of the Lagrangian is ``[1, *multipliers] @ jacobian``.
    """

    functions: Functions
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    limits: tuple[Limit, ...] = ()
    discrete: DiscreteVariables = NO_DISCRETE
    kinks: Kinks | None = None
    """The variables that stand for abs, max and min. Presolve drops this record."""

    def __post_init__(self) -> None:
        freeze(self, "lower", "upper", "row_lower", "row_upper")

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def row_count(self) -> int:
        """The number of constraints."""
        return len(self.row_lower)

    @cached_property
    def entries(self) -> Entries:
        """The entries of all limits, as one table."""
        return Entries(self.limits)

    @cached_property
    def counted(self) -> Mask:
        """For each variable, whether some limit counts it."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.entries.members] = True
        return mask

    @cached_property
    def is_discrete(self) -> Mask:
        """For each variable, whether it is an integer, a member of a set, or a limit's kappa."""
        mask, discrete = np.zeros(self.size, dtype=bool), self.discrete
        mask[np.r_[discrete.integers, discrete.members, self.entries.count_columns]] = True
        return mask

    @cached_property
    def integer_terms(self) -> tuple[Indices, Indices, Vector]:
        """The constraint, the variable and the coefficient of each linear term in an integer
        variable.
        """
        functions, integers = self.functions, self.discrete.integers
        if not len(integers):
            return integers, integers, self.discrete.steps
        rows, places, slopes = triplets(by_rows(functions.linear[:, integers][1 : functions.count]))
        return rows, integers[places], slopes

    @cached_property
    def is_plain_integer(self) -> Mask:
        """For each variable, whether it is an integer that has no part in any limit or set."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.discrete.integers] = True
        mask[np.concatenate([self.discrete.members, self.entries.count_columns])] = False
        return mask & ~self.counted

    @property
    def is_binary(self) -> Mask:
        """For each variable, whether it is an integer whose values are zero and one."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.discrete.integers[self.discrete.steps == 1]] = True
        return mask & (self.lower == 0) & (self.upper == 1)

    @property
    def is_plain_continuous(self) -> Mask:
        """For each variable, whether it is continuous and has no part in any limit or set."""
        return ~(self.counted | self.is_discrete)

    @property
    def linear_equalities(self) -> Indices:
        """The numbers of the constraints that are linear equalities."""
        return np.flatnonzero(self.functions.is_affine[1:] & (self.row_lower == self.row_upper))

    def epigraphs_among(self, candidates: Mask) -> Epigraphs:
        """Return the candidate variables that only bound a piecewise linear function of a counted
        one.
        """
        return Epigraphs(_epigraph_pieces(self, candidates), self.lower)

    @cached_property
    def epigraphs(self) -> Epigraphs:
        """The uncounted epigraph variables, such as the one that stands for ``abs(x)``."""
        return self.epigraphs_among(~self.counted)

    @cached_property
    def parts(self) -> Epigraphs:
        """The epigraph variables that are themselves counted, such as the short side of a position.

        Those with a magnitude or a variable kappa are left out, as being nonzero has a cost for
        them.
        """
        among, entries = self.counted & (self.lower == 0), self.entries
        is_costly = (entries.magnitudes > 0) | np.isin(entries.limit_of, entries.variable)
        among[entries.members[is_costly[entries.owners]]] = False
        return self.epigraphs_among(among)

    @property
    def permanent_count(self) -> int:
        """The number of variables that are in the subproblem of every support."""
        return self.size - int(self.counted.sum()) - len(self.epigraphs)

    @property
    def has_discrete(self) -> bool:
        """Whether there is an integer, an ordered set or a variable kappa."""
        return bool(len(self.discrete) or len(self.entries.variable))

    @property
    def is_mostly_uncounted(self) -> bool:
        """Whether at most half the variables are counted, so that dropping zeros saves little."""
        return bool(2 * self.counted.sum() <= self.size)

    @cached_property
    def is_state(self) -> Mask:
        """For each variable, whether it is uncounted and continuous, and occurs in a state
        equation.

        A state equation is a nonlinear equality. If there are more equalities than counted
        variables, it is any equality.
        """
        equal = self.row_lower == self.row_upper
        if self.has_discrete:  # A linear row in a discrete variable only encodes its cases.
            holds_one = self.functions.jacobian_pattern @ self.is_discrete > 0
            equal &= ~(self.functions.is_affine & holds_one)[1:]
        are_many = equal.sum() > self.counted.sum()
        laws = np.flatnonzero(equal & (~self.functions.is_affine[1:] | are_many))
        if not (len(laws) and self.limits):
            return np.zeros(self.size, dtype=bool)
        in_laws = np.ravel(self.functions.jacobian_pattern[laws + 1].sum(axis=0)) > 0
        return in_laws & self.is_plain_continuous

    @property
    def has_many_states(self) -> bool:
        """Whether there are ten or more state variables, as in a flowsheet or a power grid.

        The subproblem of a support is then costly to solve, and needs a good starting point.
        """
        return bool(self.is_state.sum() >= _MANY_STATES)

    @cached_property
    def is_quadratic_program(self) -> bool:
        """Whether the objective is at most quadratic, and all constraints are linear."""
        return bool(self.functions.is_quadratic[0] and self.functions.is_affine[1:].all())

    @cached_property
    def is_linear_program(self) -> bool:
        """Whether the objective and all constraints are linear."""
        return bool(self.functions.is_affine.all())

    @cached_property
    def _nonzeros_per_column(self) -> tuple[float, float]:
        """The mean number of nonzeros in a column of the Jacobian, and in one of the Hessian."""
        size, functions = max(self.size, 1), self.functions
        return functions.jacobian_pattern.nnz / size, functions.hessian_entries(size) / size

    def kkt_nonzeros(self, size: int) -> float:
        """Estimate the number of nonzeros in the KKT matrix when ``size`` variables are free."""
        of_slopes, of_hessian = self._nonzeros_per_column
        return size * (1 + of_slopes + min(size, of_hessian) / 2)

    def violations(self, values: Vector) -> Vector:
        """Return each constraint's absolute violation, given the values of all functions."""
        rows = values[1:]
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)

    def clip(self, x: Vector) -> Vector:
        """Return the point within the bounds that is nearest to ``x``."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def restrict(self, columns: Indices) -> Problem:
        """Return the continuous problem in these variables, with the others at zero and no limits.

        This is problem (2) of the paper.
        """
        functions, lower, upper = self.functions.restrict(columns), self.lower, self.upper
        return Problem(functions, lower[columns], upper[columns], self.row_lower, self.row_upper)

    def relaxed(self) -> Problem:
        """Return the problem without its limits, integrality and ordered sets."""
        return Problem(self.functions, self.lower, self.upper, self.row_lower, self.row_upper)

    def without(self, functions: list[int]) -> Problem:
        """Return the problem with these functions set to zero and their sides removed.

        Function zero is the objective. All functions keep their numbers.
        """
        places = np.arange(self.functions.count)
        kept = ~np.isin(places, functions)
        return replace(
            self,
            functions=self.functions.combine(places, kept.astype(float)).without_unused_forms(),
            row_lower=np.where(kept[1:], self.row_lower, -np.inf),
            row_upper=np.where(kept[1:], self.row_upper, np.inf),
        )

    def with_kappa(self, position: int, kappa: int) -> Problem:
        """Return the problem with a new kappa for the limit at this position."""
        limits = list(self.limits)
        limits[position] = replace(limits[position], kappa=kappa)
        return replace(self, limits=tuple(limits))


def _epigraph_pieces(problem: Problem, among: Mask) -> Pieces:
    """Find the epigraph variables among the candidates, and return their pieces.

    A piece is a linear inequality in the candidate and one counted variable. Nothing but its pieces
    may keep the candidate from decreasing, and they must all hold the same counted variable.
    """
    functions = problem.functions
    is_eligible = among & ~problem.is_discrete
    if not (problem.row_count and is_eligible.any()):
        return *np.zeros((3, 0), dtype=np.intp), *np.zeros((3, 0))
    linear = by_rows(functions.linear)
    rows, columns, slopes = triplets(linear)
    inner = np.ones(functions.inner_count, dtype=bool)
    has_lower = np.r_[False, problem.row_lower > -np.inf, inner]
    has_upper = np.r_[True, problem.row_upper < np.inf, inner]
    blocks_decrease = np.where(slopes > 0, has_lower[rows], has_upper[rows])
    is_pair = np.r_[False, functions.is_affine[1:], ~inner] & (np.diff(linear.indptr) == 2)
    places = np.flatnonzero(blocks_decrease & (is_pair & (has_lower != has_upper))[rows])
    partners = 2 * linear.indptr[rows[places]] + 1 - places
    is_piece = problem.counted[columns[partners]]
    places, partners = places[is_piece], partners[is_piece]
    blocks_decrease[places] = False
    is_eligible[columns[blocks_decrease]] = False
    rows, anchors, columns = rows[places] - 1, columns[partners], columns[places]
    sides = np.where(has_upper[rows + 1], problem.row_upper[rows], problem.row_lower[rows])
    sides = sides - functions.constants[rows + 1]

    anchor_of = np.zeros(problem.size, dtype=np.intp)
    anchor_of[columns] = anchors
    breaks_bound = sides / slopes[places] > problem.upper[columns]
    is_eligible[columns[(anchor_of[columns] != anchors) | breaks_bound]] = False
    if is_eligible[columns].any():
        is_eligible &= functions.forms_per_variable == 0
    kept = is_eligible[columns] & ~is_eligible[anchors]
    own, other = slopes[places[kept]], slopes[partners[kept]]
    return rows[kept], columns[kept], anchors[kept], own, other, sides[kept]
