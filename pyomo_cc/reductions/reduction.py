"""An equivalent problem, with the way back for its points and its multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import rounded_outwards, without_rounding
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.link import Link


class Multipliers(NamedTuple):
    """The Lagrangian's gradient is ``[1, *rows] @ jacobian + gamma``, and bounds take the rest."""

    rows: Vector
    gamma: Vector
    """Per variable, of its being fixed at zero."""


class Preserves(Flag):
    """What a reduced problem has in common with the original. A claim may use it for that alone."""

    OPTIMUM = auto()
    """If it has a feasible point, its least objective is that of the original."""
    SUPPORTS = auto()
    """So is that of each support. Lists of solutions and proofs of infeasibility need this."""
    ATTAINMENT = auto()
    """Each of its minimisers, and each of its unbounded rays, is one of the original."""
    EVERYTHING = OPTIMUM | SUPPORTS | ATTAINMENT


@dataclass(frozen=True, eq=False)
class Reduction:
    """``problem`` is over some of the original's columns and rows, or ones that stand for them.

    A row that stands for none has the number -1.
    """

    problem: Problem
    columns: Indices
    rows: Indices
    restore: Callable[[Vector], Vector]
    """From a point of ``problem`` to the point of the original."""
    restore_multipliers: Callable[[Vector, Multipliers], Multipliers]
    """Likewise, given the point of ``problem`` to which they belong."""
    forward: Callable[[Vector], Vector] | None = None
    """From a point of the original, unless that only picks the columns."""
    link: Link = field(default_factory=Link)
    """From the objective of ``problem`` to that of the original."""
    steps: tuple[str, ...] = ()
    """What was done, in words."""
    preserves: Preserves = Preserves.EVERYTHING
    is_at_infinity: Callable[[Vector], bool] = lambda _: False
    """Whether a point of ``problem`` is only the limit of points that grow without bound."""

    def image(self, x: Vector) -> Vector:
        return self.forward(x) if self.forward else x[self.columns]

    @classmethod
    def identity(cls, problem: Problem) -> Reduction:
        columns, rows = np.arange(problem.size), np.arange(problem.row_count)
        return cls(problem, columns, rows, lambda x: x, lambda _, multipliers: multipliers)

    def then(self, step: Reduction) -> Reduction:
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
            self.link.after(step.link),
            self.steps + step.steps,
            self.preserves & step.preserves,
            lambda x: step.is_at_infinity(x) or self.is_at_infinity(step.restore(x)),
        )


def as_hints(problem: Problem, columns: Indices, rows: Indices) -> Callable[..., Multipliers]:
    """The way back for multipliers, where those of the rows that went are fitted later."""

    def restore_multipliers(_: Vector, multipliers: Multipliers) -> Multipliers:
        of_rows = spread(multipliers.rows, rows, problem.row_count)
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    return restore_multipliers


def keep_rows(problem: Problem, kept: Mask, into_objective: Vector | None = None) -> Problem:
    """Drop the other rows, after adding the given multiples of them to the objective."""
    if kept.all():
        return problem
    factor = np.where(kept, 1.0, 0.0 if into_objective is None else into_objective)
    functions = problem.functions.combine(np.r_[0, np.cumsum(kept) * kept], np.r_[1.0, factor])
    lower, upper = problem.row_lower[kept], problem.row_upper[kept]
    return replace(problem, functions=functions, row_lower=lower, row_upper=upper)


def keep_columns(problem: Problem, columns: Indices) -> Problem:
    """Renumber all but the functions."""
    position = np.zeros(problem.size, dtype=np.intp)
    position[columns] = np.arange(len(columns))
    limits = tuple(limit.renumbered(position) for limit in problem.limits)
    lower, upper = problem.lower[columns], problem.upper[columns]
    choices = problem.choices.renumbered(position)
    return replace(problem, lower=lower, upper=upper, limits=limits, choices=choices)


def net_sides(problem: Problem, rows: Indices, *terms: Vector) -> Vector:
    """The lower and the upper sides of these rows less some terms, rounded outwards."""
    total, size = sum(terms), sum(map(np.abs, terms))
    sides = (problem.row_lower[rows], -1.0), (problem.row_upper[rows], 1.0)
    # What rounding leaves of a zero would otherwise force an entry to be nonzero.
    net = [
        (without_rounding(side - total, size), size + np.abs(side), sign) for side, sign in sides
    ]
    return np.array([rounded_outwards(*arguments) for arguments in net])


def spread(values: Vector, positions: Indices, length: int) -> Vector:
    """A longer vector that has these values at these positions, and zero elsewhere."""
    result = np.zeros(length)
    result[positions] = values
    return result
