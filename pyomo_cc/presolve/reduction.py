"""An increasing function of one number, as a chain of elementary ones, with its inverse.

An equivalent problem, with the way back for its points and its multipliers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import rounded_outwards, without_rounding
from pyomo_cc.problem.problem import Problem


class _Rule(NamedTuple):
    """Each takes the argument and then the data. Outside its range, each stays level."""

    value: Callable[..., Any]
    inverse: Callable[..., Any]
    slope: Callable[..., Any]


def _positive(t: float) -> np.float64:
    return np.maximum(t, 0.0)


def _odd(t: float, p: float) -> float:
    return np.copysign(np.abs(t) ** p, t)


RULES = {
    "sum": _Rule(lambda t, b, a: a * t + b, lambda y, b, a: (y - b) / a, lambda _, __, a: a),
    "exp": _Rule(np.exp, lambda y: np.log(_positive(y)), np.exp),
    "log": _Rule(lambda t: np.log(_positive(t)), np.exp, lambda t: 1 / t),
    "power": _Rule(
        lambda t, p: _positive(t) ** p,
        lambda y, p: _positive(y) ** (1 / p),
        lambda t, p: p * t ** (p - 1),
    ),
    "odd power": _Rule(_odd, lambda y, p: _odd(y, 1 / p), lambda t, p: p * t ** (p - 1)),
    "softplus": _Rule(
        lambda t: np.logaddexp(0.0, t), lambda y: y + np.log(-np.expm1(-_positive(y))), expit
    ),
    "sinh": _Rule(np.sinh, np.arcsinh, np.cosh),
    "asinh": _Rule(np.arcsinh, np.sinh, lambda t: 1 / np.hypot(1.0, t)),
    "tanh": _Rule(np.tanh, lambda y: np.arctanh(np.clip(y, -1, 1)), lambda t: np.cosh(t) ** -2),
    "atan": _Rule(
        np.arctan, lambda y: np.tan(np.clip(y, -np.pi / 2, np.pi / 2)), lambda t: 1 / (1 + t * t)
    ),
}


@dataclass(frozen=True)
class IncreasingMap:
    steps: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """The name of a rule and its data, the innermost first."""

    def __bool__(self) -> bool:
        return bool(self.steps)

    def after(self, inner: IncreasingMap) -> IncreasingMap:
        return IncreasingMap(inner.steps + self.steps)

    @np.errstate(all="ignore")
    def __call__(self, t: float) -> float:
        for name, data in self.steps:
            t = RULES[name].value(np.float64(t), *data)
        return float(t)

    @np.errstate(all="ignore")
    def inverse(self, y: float) -> float:
        for name, data in reversed(self.steps):
            y = RULES[name].inverse(np.float64(y), *data)
        return float(y)

    @np.errstate(all="ignore")
    def slope(self, t: float) -> float:
        """Zero where it has none."""
        slope = np.float64(1.0)
        for name, data in self.steps:
            slope *= RULES[name].slope(np.float64(t), *data)
            t = RULES[name].value(np.float64(t), *data)
        return float(slope) if np.isfinite(slope) else 0.0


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
    objective_map: IncreasingMap = field(default_factory=IncreasingMap)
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
            self.objective_map.after(step.objective_map),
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
    discrete = problem.discrete.renumbered(position)
    return replace(problem, lower=lower, upper=upper, limits=limits, discrete=discrete)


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
