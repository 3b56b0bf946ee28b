"""Problem (1): smooth functions, bounds and cardinality limits, and any discrete choices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, freeze, triplets
from pyomo_cc.problem.discrete import NO_DISCRETE, DiscreteVariables
from pyomo_cc.problem.epigraphs import Epigraphs
from pyomo_cc.problem.kinks import Kinks
from pyomo_cc.problem.limits import Entries, Limit

_MANY_STATES = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise row zero of ``functions``; the later rows are the constraints.

    ``row_lower`` and ``row_upper`` bound the constraints, so constraint ``i`` is row ``i + 1``.
    A multiplier is positive at an upper bound and negative at a lower one, so that the gradient
    of the Lagrangian is ``[1, *multipliers] @ jacobian``.
    """

    functions: Functions
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    limits: tuple[Limit, ...] = ()
    discrete: DiscreteVariables = NO_DISCRETE
    kinks: Kinks | None = None
    """Only a problem that comes straight from a model has them."""

    def __post_init__(self) -> None:
        freeze(self, "lower", "upper", "row_lower", "row_upper")

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def row_count(self) -> int:
        return len(self.row_lower)

    @cached_property
    def entries(self) -> Entries:
        return Entries(self.limits)

    @cached_property
    def counted(self) -> Mask:
        """Per variable: some limit counts it."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.entries.members] = True
        return mask

    @cached_property
    def is_discrete(self) -> Mask:
        """Per variable: it is an integer, a member of a set, or a limit's kappa."""
        mask, discrete = np.zeros(self.size, dtype=bool), self.discrete
        mask[np.concatenate([discrete.integers, discrete.members, self.entries.count_columns])] = (
            True
        )
        return mask

    @cached_property
    def integer_terms(self) -> tuple[Indices, Indices, Vector]:
        """The constraint, the variable and the coefficient of each linear term in an integer."""
        functions, integers = self.functions, self.discrete.integers
        if not len(integers):
            return integers, integers, self.discrete.steps
        rows, places, slopes = triplets(by_rows(functions.linear[:, integers][1 : functions.count]))
        return rows, integers[places], slopes

    @cached_property
    def is_plain_integer(self) -> Mask:
        """Per variable: it is an integer, and has no part in any limit or set."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.discrete.integers] = True
        mask[np.concatenate([self.discrete.members, self.entries.count_columns])] = False
        return mask & ~self.counted

    @cached_property
    def epigraphs(self) -> Epigraphs:
        """The uncounted ones."""
        return Epigraphs(self, ~self.counted)

    @cached_property
    def parts(self) -> Epigraphs:
        """The counted ones that cost only a place, such as the short side of a position."""
        among, entries = self.counted & (self.lower == 0), self.entries
        is_costly = (entries.magnitudes > 0) | np.isin(entries.limit_of, entries.variable)
        among[entries.members[is_costly[entries.owners]]] = False
        return Epigraphs(self, among)

    @property
    def permanent_count(self) -> int:
        """Of the variables that every support has."""
        return self.size - int(self.counted.sum()) - len(self.epigraphs)

    @property
    def has_discrete(self) -> bool:
        return bool(len(self.discrete) or len(self.entries.variable))

    @property
    def is_mostly_uncounted(self) -> bool:
        """Leaving out the entries that are zero would not make it much smaller."""
        return bool(2 * self.counted.sum() <= self.size)

    @cached_property
    def is_state(self) -> Mask:
        """Per variable: no limit counts it, and it follows from the others by a law.

        That is a nonlinear equality or, where there are more equalities than entries, any.
        """
        equal = self.row_lower == self.row_upper
        if self.has_discrete:  # a linear row that holds a choice only spells that choice out
            holds_one = self.functions.jacobian_pattern @ self.is_discrete > 0
            equal &= ~(self.functions.is_affine & holds_one)[1:]
        laws = np.flatnonzero(
            equal & (~self.functions.is_affine[1:] | (equal.sum() > self.counted.sum()))
        )
        if not (len(laws) and self.limits):
            return np.zeros(self.size, dtype=bool)
        in_laws = np.ravel(self.functions.jacobian_pattern[laws + 1].sum(axis=0)) > 0
        return in_laws & ~(self.counted | self.is_discrete)

    @property
    def has_many_states(self) -> bool:
        """As a flowsheet or a grid has: its supports are dear to solve, and hard from afar."""
        return bool(self.is_state.sum() >= _MANY_STATES)

    @cached_property
    def is_quadratic_program(self) -> bool:
        return bool(self.functions.is_quadratic[0] and self.functions.is_affine[1:].all())

    @cached_property
    def is_linear_program(self) -> bool:
        return bool(self.functions.is_affine.all())

    @cached_property
    def _nonzeros_per_column(self) -> tuple[float, float]:
        size, functions = max(self.size, 1), self.functions
        return functions.jacobian_pattern.nnz / size, functions.hessian_entries(size) / size

    def kkt_nonzeros(self, size: int) -> float:
        """About how many its derivatives have while this many variables are free."""
        of_slopes, of_hessian = self._nonzeros_per_column
        return size * (1 + of_slopes + min(size, of_hessian) / 2)

    def violations(self, values: Vector) -> Vector:
        """Per constraint, the distance from its bounds, given the values of all functions."""
        rows = values[1:]
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def restrict(self, columns: Indices) -> Problem:
        """Problem (2): these variables, the others at zero, and no limits."""
        return Problem(
            self.functions.restrict(columns),
            self.lower[columns],
            self.upper[columns],
            self.row_lower,
            self.row_upper,
        )

    def relaxed(self) -> Problem:
        """Without its limits and choices."""
        return Problem(self.functions, self.lower, self.upper, self.row_lower, self.row_upper)

    def without(self, functions: list[int]) -> Problem:
        """These functions become zero and lose their sides, but keep their places."""
        places = np.arange(self.functions.count)
        kept = ~np.isin(places, functions)
        return replace(
            self,
            functions=self.functions.combine(places, kept.astype(float)).without_unused_forms(),
            row_lower=np.where(kept[1:], self.row_lower, -np.inf),
            row_upper=np.where(kept[1:], self.row_upper, np.inf),
        )

    def with_kappa(self, position: int, kappa: int) -> Problem:
        limits = list(self.limits)
        limits[position] = replace(limits[position], kappa=kappa)
        return replace(self, limits=tuple(limits))
