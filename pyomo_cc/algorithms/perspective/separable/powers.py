"""Terms ``c |x|^p`` of the objective in one counted variable, with a perspective of their own.

The certificate takes them as they are. A Newton step takes ``e x^2 + l |x|`` in their place, which
has the same value and slope at the variable's target, and so the same perspective there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.summands import Summand, flattened, summands_of, with_summands
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.problem.problem import Problem

_MOST_STEPS = 100


class Powers(NamedTuple):
    columns: Indices
    coefficients: Vector
    exponents: Vector

    def at(self, values: Vector) -> Vector:
        return self.coefficients * np.abs(values) ** self.exponents

    def minimisers(self, slopes: Vector, squares: Vector) -> Vector:
        """Of ``slope v + square v^2 + c |v|^p``. In logarithms, Newton's method falls to it."""
        wanted, rate = np.log(np.abs(slopes)), self.exponents - 1
        first, second = np.log(2 * squares), np.log(self.coefficients * self.exponents)
        u = np.where(slopes != 0, np.minimum(wanted - first, (wanted - second) / rate), 0.0)
        for _ in range(_MOST_STEPS):
            both = np.logaddexp(first + u, second + rate * u)
            share = np.exp(first + u - both)
            u -= (steps := np.where(slopes != 0, both - wanted, 0.0) / (share + rate * (1 - share)))
            if not np.abs(steps).max() > ACCURACY:
                break
        return -np.sign(slopes) * np.exp(u)

    def parabolas(self, sizes: Vector, is_open: Mask) -> tuple[Vector, Vector, Vector]:
        """``k + l v + e v^2`` near these sizes. That of an open entry passes through zero."""
        sizes, p = np.maximum(sizes, RESOLUTION), self.exponents
        values = self.at(sizes)
        bends = values * (p - 1) * np.where(is_open, 1.0, p / 2)
        slopes = values * p - 2 * bends
        return values - slopes - bends, slopes / sizes, bends / sizes**2


def split_off_powers(problem: Problem) -> tuple[Problem, Powers | None]:
    """The problem must be convex, and stays so without them."""
    functions = problem.functions
    tapes = (stage.outer.tape for stage in functions.stages)
    if not any(step.operation in ("power", "abs_power") for tape in tapes for step in tape.steps):
        return problem, None
    summands, forms, constants = (
        summands_of(functions),
        by_rows(functions.forms),
        functions.constants.copy(),
    )
    kept, found = [summand for summand in summands if summand.row], dict[int, tuple[float, float]]()
    for whole in (summand for summand in summands if not summand.row):
        terms, constant = flattened(functions, whole)
        constants[0] += constant
        for term in terms:
            if (power := _power(problem, forms, term)) and power[0] not in found:
                found[power[0]] = power[1:]
            else:
                kept.append(term)
    if not found:
        return problem, None
    rest = with_summands(replace(functions, constants=constants), kept)
    return replace(problem, functions=rest), Powers(
        np.array(list(found)), *np.array(list(found.values())).T
    )


def _power(problem: Problem, forms: sp.csr_array, term: Summand) -> tuple[int, float, float] | None:
    """Its variable, coefficient and exponent."""
    functions = problem.functions
    name, operands, data = term.operation(functions)
    if name not in ("power", "abs_power") or data[0] <= 1 or term.weight <= 0:
        return None
    bases, shift = flattened(functions, term._replace(step=operands[0], weight=1.0))
    form = bases[0].source(functions) if len(bases) == 1 and not shift else None
    if form is None or form >= forms.shape[0] or functions.offsets[form]:
        return None
    first, end = forms.indptr[form : form + 2]
    if end - first != 1 or not problem.counted[column := int(forms.indices[first])]:
        return None
    slope = bases[0].weight * forms.data[first]
    # Any other power is that of an absolute value only where its base is never negative.
    is_even = name == "abs_power" or data[0] % 2 == 0
    if not is_even and min(slope * problem.lower[column], slope * problem.upper[column]) < 0:
        return None
    return column, term.weight * abs(slope) ** data[0], data[0]
