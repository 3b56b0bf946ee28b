"""Turns maximising the ratio of an affine function to a norm into minimising the squared norm.

With ``y = t x``, after Charnes and Cooper, the first of these problems becomes the second::

    max (m'x + c) / sqrt(q(x))    s.t. A x <= b
    min t^2 q(y / t)              s.t. m'y + c t = 1,    A y <= b t,    t >= 0

``y`` has the zeros of ``x``, so limits on the count survive. Magnitudes and integers do not. Only
points with a positive ratio have an image, and those are the best if there are any. A point with
``t = 0`` is the limit of points that grow without bound, and is not a solution.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions, Summand, flattened
from pyomo_cc.functions.layers import Products
from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import (
    Indices,
    Vector,
    by_rows,
    compact,
    dense,
    quotient,
    row_maxima,
    stack,
    totals,
)
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.presolve.monotone import is_about_a_square, peeled_rows, quadratic_under
from pyomo_cc.presolve.reduction import IncreasingMap, Multipliers, Preserves, Reduction, net_sides
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import implied_bounds

# With a smaller t, a point is so far out that the tolerance of its rows would hide their sides.
_LEAST_DIVISOR = RESOLUTION


def homogenise_ratio(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace an objective such as a Sharpe ratio by a convex quadratic, if all rows are linear."""
    functions, size = problem.functions, problem.size
    is_linear = functions.is_affine[1:].all()
    if problem.has_discrete or problem.entries.magnitudes.any() or not is_linear:
        return None
    found = peeled_rows(problem, objective=True)
    if not found or (parts := _ratio_parts(functions, found[0].core)) is None:
        return None
    gain, row = parts
    rows, matrix, lower, upper = _homogeneous_rows(problem)
    objective = _squared_norm(functions, row)
    matrix = stack(stack(sp.csr_array((1, size + 1)), matrix), gain[None])
    count, (low, high) = len(rows) + 1, _sign_bounds(problem)
    reduced = replace(
        problem,
        functions=replace(
            objective, count=count, linear=compact(matrix), constants=np.zeros(count)
        ),
        lower=np.r_[low, 0.0],
        upper=np.r_[high, np.inf],
        row_lower=np.r_[lower, 1.0],
        row_upper=np.r_[upper, 1.0],
    )
    to_ratio = IncreasingMap((Step("power", data=(-0.5,)), Step("sum", data=(0.0, -1.0))))
    objective_map = found[0].outer.after(to_ratio)
    of_t = dense(matrix[1:][:, [size]])[:, 0]
    is_ratio_free_of_t = not (gain[size] or abs(objective.forms[:, [size]]).sum())
    # The size that the data suggest for x, in the rows and in the forms.
    both = stack(matrix, objective.forms)
    reach = quotient(row_maxima(both[:, [size]]), row_maxima(both[:, :size])).max() or 1.0

    def divisor(y: Vector) -> float:
        """Return ``t`` relative to the size of ``y``. If only rows limit ``t``, raise it towards
        one.
        """
        unit = np.abs(y[:size]).max() / reach or 1.0
        if not is_ratio_free_of_t:
            return y[size] / unit
        sides = np.where(of_t > 0, reduced.row_upper, reduced.row_lower)
        room = ((sides - matrix[1:] @ y) / of_t)[of_t != 0].min(initial=np.inf)
        return max(y[size] / unit, min((y[size] + room) / unit, 1.0))

    def restore(y: Vector) -> Vector:
        return y[:size] / max(divisor(y), _LEAST_DIVISOR) / (np.abs(y[:size]).max() / reach or 1.0)

    def forward(x: Vector) -> Vector:
        return np.r_[x, 1.0] / (height if (height := gain @ np.r_[x, 1.0]) > 0 else np.inf)

    def restore_multipliers(y: Vector, multipliers: Multipliers) -> Multipliers:
        slope = objective_map.slope(reduced.functions.at(y).values[0]) * y[size]
        of_rows = totals(rows[rows >= 0], multipliers.rows[rows >= 0], problem.row_count)
        return Multipliers(slope * of_rows, slope * multipliers.gamma[:size])

    columns = np.r_[np.arange(size), 0]
    return Reduction(
        *(reduced, columns, rows, restore, restore_multipliers, forward, objective_map),
        preserves=Preserves.OPTIMUM,
        is_at_infinity=lambda y: divisor(y) < _LEAST_DIVISOR,
    )


def _ratio_parts(functions: Functions, core: Summand) -> tuple[Vector, int] | None:
    """Match the core to ``-numerator / sqrt(q)``, and return None if it has another form.

    Otherwise return the numerator's coefficients in ``(x, 1)``, and the inner row that is ``q``.
    """
    name, operands, _ = core.operation(functions)
    for above, below in {"div": [operands], "mul": [operands, operands[::-1]]}.get(name, []):
        roots, shift = flattened(functions, core._replace(step=below, weight=1.0))
        terms, constant = flattened(functions, core._replace(step=above, weight=-core.weight))
        sources = [term.source(functions) for term in terms]
        is_affine = all(
            source is not None and source < len(functions.offsets) for source in sources
        )
        if shift or len(roots) != 1 or not is_affine:
            continue
        root, under, data = roots[0].operation(functions)
        if (name, root, data) not in (("div", "sqrt", ()), ("mul", "power", (-0.5,))):
            continue
        square = core._replace(step=under[0], weight=1.0)
        row = quadratic_under(functions, square)
        if row is None or not is_about_a_square(functions, square):
            continue
        under_root = flattened(functions, square)[0][0].weight
        scale = roots[0].weight ** (1 if name == "mul" else -1) / np.sqrt(under_root)
        used = np.array(sources, dtype=np.intp)
        forms = np.c_[dense(functions.forms[used]), functions.offsets[used]]
        gain = np.array([term.weight for term in terms]) @ forms
        gain[-1] += constant
        return scale * gain, row
    return None


def _squared_norm(functions: Functions, row: int) -> Functions:
    """Return ``t^2 q(y / t)`` as one function of ``(y, t)``, where ``q`` is this inner row."""
    count, size = len(functions.offsets), functions.size
    products = functions.products.of_row(row)
    lower_terms = np.r_[dense(functions.linear[[row]])[0], functions.constants[row]]
    forms = sp.hstack([sp.csr_array(functions.forms), sp.csr_array(functions.offsets[:, None])])
    forms = sp.vstack([forms, sp.csr_array(np.array([lower_terms, np.eye(1, size + 1, size)[0]]))])
    if lower_terms.any():
        times_t = Products._make(map(np.array, ([0], [count], [count + 1], [1.0])))
        products = products.joined(times_t)
    products, none = products._replace(row=0 * products.row), np.zeros((1, size + 1))
    norm = Functions(1, compact(forms), np.zeros(count + 2), none, np.zeros(1), products)
    return norm.without_unused_forms()


def _sign_bounds(problem: Problem) -> tuple[Vector, Vector]:
    """Return the bounds that keep only the sign of each variable."""
    return np.where(problem.lower >= 0, 0.0, -np.inf), np.where(problem.upper <= 0, 0.0, np.inf)


def _homogeneous_rows(problem: Problem) -> tuple[Indices, sp.csr_array, Vector, Vector]:
    """Build a row in ``(y, t)`` for each side, and for each bound that is neither zero nor implied.

    Return the constraints that they stand for, their matrix, and their lower and upper sides. A
    bound has the number -1, and so has the row that fixes the numerator, which the caller appends.
    """
    functions, count = problem.functions, problem.row_count
    signs = _sign_bounds(problem)
    low, high = implied_bounds(replace(problem, lower=signs[0], upper=signs[1]), 0.0)
    lower, upper = net_sides(problem, np.arange(count), functions.constants[1 : count + 1])
    implies_lower = low >= problem.lower - ACCURACY * np.abs(problem.lower)
    implies_upper = high <= problem.upper + ACCURACY * np.abs(problem.upper)
    lower = np.r_[lower, np.where(implies_lower, -np.inf, problem.lower)]
    upper = np.r_[upper, np.where(implies_upper, np.inf, problem.upper)]
    is_equal = np.r_[problem.row_lower == problem.row_upper, np.zeros(problem.size, dtype=bool)]
    below, above = np.flatnonzero(lower > -HUGE), np.flatnonzero((upper < HUGE) & ~is_equal)
    chosen, sides = np.r_[below, above], np.r_[lower[below], upper[above]]
    linear = sp.vstack([by_rows(functions.linear)[1 : count + 1], sp.identity(problem.size)], "csr")
    matrix = sp.hstack([linear[chosen], sp.csr_array(-sides[:, None])])
    is_below = np.arange(len(chosen)) < len(below)
    limits = np.where(is_below, 0.0, -np.inf), np.where(is_below & ~is_equal[chosen], np.inf, 0.0)
    return np.r_[np.where(chosen < count, chosen, -1), -1], matrix, *limits
