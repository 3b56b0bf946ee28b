"""The result of a presolve step: a new problem, and the maps back for points, multipliers and
values.

The functions at the end are what several steps need to build one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, finite_part
from pyomo_cc.numerics.tolerances import rounded_outwards, without_rounding
from pyomo_cc.problem.problem import Problem


@dataclass(frozen=True)
class IncreasingMap:
    """An increasing function of one number, as a chain of invertible atoms. Empty, it is the
    identity.

    Beyond the range in which an atom is invertible, both it and its inverse stay constant.
    """

    steps: tuple[Step, ...] = ()
    """The atoms with their data, the innermost first. Their operands are not used."""

    def __bool__(self) -> bool:
        return bool(self.steps)

    def after(self, inner: IncreasingMap) -> IncreasingMap:
        """Return the composition that applies ``inner`` first, and then this map."""
        return IncreasingMap(inner.steps + self.steps)

    @np.errstate(all="ignore")
    def __call__(self, t: float) -> float:
        for step in self.steps:
            least = 0.0 if step.atom.inverse_needs_sign(*step.data) else -np.inf
            t = step.apply(step.atom.value, [np.maximum(t, least)])
        return float(t)

    @np.errstate(all="ignore")
    def inverse(self, y: float) -> float:
        """Return the argument at which the map has the value ``y``."""
        for step in reversed(self.steps):
            y = step.apply(step.atom.inverse, [np.clip(np.float64(y), *step.atom.image)])
        return float(y)

    @np.errstate(all="ignore")
    def slope(self, t: float) -> float:
        """Return the derivative at ``t``, or zero where it is not finite."""
        slope = np.float64(1.0)
        for step in self.steps:
            slope *= step.apply(step.atom.slope, [np.float64(t)])
            t = IncreasingMap((step,))(t)
        return float(slope) if np.isfinite(slope) else 0.0


class Multipliers(NamedTuple):
    """The multipliers of the constraints, and of the variables that a support fixes at zero.

    The Lagrangian's gradient is ``[1, *rows] @ jacobian + gamma``. The bounds' multipliers cancel
    it.
    """

    rows: Vector
    gamma: Vector
    """For each variable, the multiplier of the condition that fixes it at zero."""


class Preserves(Flag):
    """What a reduced problem has in common with the original. A claim may use it for that alone."""

    OPTIMUM = auto()
    """If it has a feasible point, its optimum corresponds to that of the original."""
    SUPPORTS = auto()
    """The same holds on each support. Lists of solutions and proofs of infeasibility need this."""
    ATTAINMENT = auto()
    """Each of its minimisers, and each of its unbounded rays, is one of the original."""
    EVERYTHING = OPTIMUM | SUPPORTS | ATTAINMENT


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reformulated ``problem``, what it preserves, and the maps between it and the original.

    ``columns`` and ``rows`` give the original variable and constraint that each of its own stands
    for. A constraint that stands for none has the number -1.
    """

    problem: Problem
    columns: Indices
    rows: Indices
    restore: Callable[[Vector], Vector]
    """Return the point of the original for a point of ``problem``."""
    restore_multipliers: Callable[[Vector, Multipliers], Multipliers]
    """Return the multipliers of the original, given a point of ``problem`` and its multipliers."""
    forward: Callable[[Vector], Vector] | None = None
    """Return the point of ``problem`` for one of the original. By default it picks ``columns``."""
    objective_map: IncreasingMap = field(default_factory=IncreasingMap)
    """The original objective as a function of the objective of ``problem``."""
    steps: tuple[str, ...] = ()
    """What was done, in words for the log."""
    preserves: Preserves = Preserves.EVERYTHING
    is_at_infinity: Callable[[Vector], bool] = lambda _: False
    """Whether a point of ``problem`` is only the limit of points that grow without bound."""

    def image(self, x: Vector) -> Vector:
        """Return the point of ``problem`` for a point of the original."""
        return self.forward(x) if self.forward else x[self.columns]

    @classmethod
    def identity(cls, problem: Problem) -> Reduction:
        """Return the reduction to this problem that leaves points and multipliers as they are."""
        columns, rows = np.arange(problem.size), np.arange(problem.row_count)
        return cls(problem, columns, rows, lambda x: x, lambda _, multipliers: multipliers)

    def then(self, step: Reduction) -> Reduction:
        """Return the reduction that applies this one, and then ``step`` to its result."""

        def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
            between = step.restore_multipliers(x, multipliers)
            return self.restore_multipliers(step.restore(x), between)

        return Reduction(
            step.problem,
            self.columns[step.columns],
            np.append(self.rows, -1)[step.rows],
            lambda x: self.restore(step.restore(x)),
            restore_multipliers,
            lambda x: step.image(self.image(x)),
            self.objective_map.after(step.objective_map),
            self.steps + step.steps,
            self.preserves & step.preserves,
            lambda x: step.is_at_infinity(x) or self.is_at_infinity(step.restore(x)),
        )


def without_rows(
    original: Problem,
    reduced: Problem,
    columns: Indices,
    kept: Mask,
    restore: Callable[..., Vector],
) -> Reduction:
    """Return the reduction to the ``kept`` constraints of ``reduced``, which is over ``columns``.

    The constraints that go get a multiplier of zero on the way back. Their true ones are fitted
    later.
    """
    rows = np.flatnonzero(kept)

    def restore_multipliers(_: Vector, multipliers: Multipliers) -> Multipliers:
        of_rows = spread(multipliers.rows, rows, original.row_count)
        return Multipliers(of_rows, spread(multipliers.gamma, columns, original.size))

    return Reduction(keep_rows(reduced, kept), columns, rows, restore, restore_multipliers)


def keep_rows(problem: Problem, kept: Mask, into_objective: Vector | None = None) -> Problem:
    """Return the problem with only the kept constraints.

    The others are first added to the objective, times ``into_objective``, if that is given.
    """
    if kept.all():
        return problem
    factor = np.where(kept, 1.0, 0.0 if into_objective is None else into_objective)
    functions = problem.functions.combine(np.r_[0, np.cumsum(kept) * kept], np.r_[1.0, factor])
    lower, upper = problem.row_lower[kept], problem.row_upper[kept]
    return replace(problem, functions=functions, row_lower=lower, row_upper=upper)


def keep_columns(problem: Problem, columns: Indices) -> Problem:
    """Return the problem with its bounds, limits and discrete conditions reduced to these
    variables.

    The caller must already have reduced its functions.
    """
    position = np.zeros(problem.size, dtype=np.intp)
    position[columns] = np.arange(len(columns))
    limits = tuple(limit.renumbered(position) for limit in problem.limits)
    lower, upper = problem.lower[columns], problem.upper[columns]
    discrete = problem.discrete.renumbered(position)
    return replace(problem, lower=lower, upper=upper, limits=limits, discrete=discrete)


def net_sides(problem: Problem, rows: Indices, *terms: Vector) -> Vector:
    """Return the lower and upper sides of these constraints less the terms, rounded outwards."""
    total, size = sum(terms), sum(map(np.abs, terms))
    sides = (problem.row_lower[rows], -1.0), (problem.row_upper[rows], 1.0)
    # What rounding leaves of a zero would otherwise force an entry to be nonzero.
    net = (
        rounded_outwards(without_rounding(side - total, size), size + np.abs(side), sign)
        for side, sign in sides
    )
    return np.array(list(net))


def spread(values: Vector, positions: Indices, length: int) -> Vector:
    """Return a vector of this length with these values at these positions, and zero elsewhere."""
    result = np.zeros(length)
    result[positions] = values
    return result


def lagrangian_gradient(problem: Problem, x: Vector, multipliers: Vector) -> Vector:
    """Return the gradient of the Lagrangian at ``x``. Undefined derivatives count as zero."""
    return np.r_[1.0, multipliers] @ finite_part(problem.functions.at(x).jacobian)
