"""The functions of a symmetric positive definite matrix, as Pyomo expressions.

Pickled models name the classes of this module. Other solvers quote those names when they refuse.
"""

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types, native_types
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import Var
from pyomo.core.expr import MonomialTermExpression, NumericExpression
from pyomo.core.expr.visitor import ExpressionValueVisitor

from pyomo_cc.numerics.definite import criterion, inverse_factor

# Cells that mirror each other may differ by this share, as those of a computed inverse do.
_ASYMMETRY = 1e-8


class MatrixExpression(NumericExpression):
    """A function of a matrix. Its arguments are all the cells, row by row."""

    __slots__ = () if hasattr(NumericExpression, "_args_") else ("_args_",)  # by Pyomo's version
    PRECEDENCE = None
    operation: str

    def __init__(self, args: Sequence[Any]) -> None:
        self._args_ = args

    @property
    def args(self) -> Sequence[Any]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def getname(self, *args: Any, **kwds: Any) -> str:
        return self.operation

    def lower_triangle(self) -> list[Any]:
        """Return the cells up to the diagonal, row by row.

        Raise `ValueError` unless the matrix is finite and symmetric, with its present Params.
        """
        rows, probe = _in_rows(self.args), _Probe()
        _require_symmetry(self.operation, [[probe.of(cell) for cell in row] for row in rows])
        return [cell for i, row in enumerate(rows) for cell in row[: i + 1]]

    def _compute_polynomial_degree(self, degrees: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in degrees) else None

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        rows = ", ".join(f"[{', '.join(row)}]" for row in _in_rows(values))
        return f"{self.operation}([{rows}])"

    def _apply_operation(self, values: Sequence[float]) -> float:
        _require_symmetry(self.operation, rows := _in_rows(values))
        if (factor := inverse_factor(np.array(rows, dtype=float))) is None:
            raise ValueError(f"The matrix of {self.operation}() is not positive definite.")
        return criterion(self.operation, factor)


class log_det_needs_solver_cc_salm(MatrixExpression):
    """The result of `log_det`."""

    __slots__ = ()
    operation = "log_det"


class trace_inverse_needs_solver_cc_salm(MatrixExpression):
    """The result of `trace_inverse`."""

    __slots__ = ()
    operation = "trace_inverse"


def log_det(matrix: Any) -> Any:
    """Return the natural logarithm of the determinant of a symmetric positive definite matrix.

    It is concave in the matrix. To maximise it for an information matrix is D-optimal design.
    ``pyo.value`` raises `ValueError` where the matrix is not positive definite, and ``cc_salm``
    returns only points where it is. No other solver knows this function.

    Args:
        matrix: A list of rows, a square NumPy array, a DataFrame, or a ``Var`` or ``Expression``
            indexed by pairs. Its cells are numbers or Pyomo expressions, and those that mirror
            each other must agree up to rounding. Of a ``Var``, the mean of ``[i, j]`` and
            ``[j, i]`` is used, so tie them by constraints, or index it by one triangle only.

    Raises:
        ValueError: If the matrix is not square, not symmetric or not finite.
        TypeError: If it is not a matrix, or a cell is neither a number nor an expression.
    """
    return _applied(log_det_needs_solver_cc_salm, matrix)


def trace_inverse(matrix: Any) -> Any:
    """Return the trace of the inverse of a symmetric positive definite matrix.

    It is convex in the matrix. To minimise it for an information matrix is A-optimal design. The
    argument, the domain and the errors are those of `log_det`.
    """
    return _applied(trace_inverse_needs_solver_cc_salm, matrix)


def _applied(kind: type[MatrixExpression], matrix: Any) -> Any:
    """Check the matrix, and return the expression, or its value if all cells are numbers."""
    subject = f"The matrix of {kind.operation}()"
    try:
        rows = [list(row) for row in _rows_of(matrix, subject)]
    except TypeError:
        raise TypeError(
            f"{subject} must be a list of rows, a square array, a DataFrame, or a Var or "
            f"Expression indexed by pairs, and not this {type(matrix).__name__}."
        ) from None
    if (lengths := {len(row) for row in rows}) != {len(rows)}:
        found = " or ".join(map(str, sorted(lengths))) or "0"
        raise ValueError(f"{subject} must be square, but has {len(rows)} rows of {found} cells.")
    cells = []
    for cell in itertools.chain(*rows):
        if hasattr(cell, "is_numeric_type") and cell.is_numeric_type() and not cell.is_indexed():
            cells.append(cell)
        elif cell.__class__ in native_numeric_types or check_if_numeric_type(cell):
            cells.append(float(cell))
        else:
            raise TypeError(f"{subject} holds {cell!r}. Give it numbers or numeric expressions.")
    (node := kind(tuple(cells))).lower_triangle()
    return node() if all(isinstance(cell, float) for cell in cells) else node


def _rows_of(matrix: Any, subject: str) -> Any:
    """Return the rows of any kind of matrix. Where a component lacks a cell, its mirror serves."""
    if not isinstance(matrix, IndexedComponent):
        if not hasattr(matrix, "columns"):
            return matrix.tolist() if isinstance(matrix, np.ndarray) else matrix
        is_permuted = matrix.index.is_unique and set(matrix.index) == set(matrix.columns)
        return (matrix[list(matrix.index)] if is_permuted else matrix).to_numpy().tolist()
    pairs = dict.fromkeys(matrix.index_set())
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError

    def cell(i: Any, j: Any) -> Any:
        if not (given := [matrix[pair] for pair in ((i, j), (j, i)) if pair in pairs]):
            raise ValueError(f"{subject} must be square, but '{matrix.name}' lacks {(i, j)}.")
        return sum(given) / 2 if matrix.ctype is Var and i != j and given[1:] else given[0]

    labels = dict.fromkeys(itertools.chain(*pairs))
    return [[cell(i, j) for j in labels] for i in labels]


def _in_rows(cells: Sequence[Any]) -> list[Sequence[Any]]:
    order = math.isqrt(len(cells))
    return [cells[first : first + order] for first in range(0, len(cells), order)]


def _require_symmetry(name: str, rows: Sequence[Sequence[float | None]]) -> None:
    """Raise `ValueError` unless these values are finite and symmetric. None passes for any."""
    values, is_known = np.array(rows, dtype=float), np.array(rows, dtype=object) != None  # noqa: E711
    for i, j in np.argwhere(is_known & ~np.isfinite(values))[:1]:
        raise ValueError(
            f"The matrix of {name}() is not finite in row {i}, column {j} (counted from 0). Check "
            "its data for NaN and infinity."
        )
    roots = np.sqrt(np.abs(values.diagonal()))
    sizes = np.fmax(np.abs(values), np.outer(roots, roots))
    for i, j in np.argwhere(np.abs(values - values.T) > _ASYMMETRY * sizes)[:1]:
        raise ValueError(
            f"The matrix of {name}() is not symmetric, as its cells [{i}][{j}] and [{j}][{i}] "
            "(counted from 0) differ. Use the same expression for both."
        )


class _Probe(ExpressionValueVisitor):
    """Evaluates expressions with a random value for each free variable. The model is untouched."""

    def __init__(self) -> None:
        draw = random.Random(0).uniform
        self._values: dict[int, float] = defaultdict(lambda: draw(0.25, 0.75))

    def of(self, cell: Any) -> float | None:
        """Return the value of a cell, or None if it has none at this point or lacks data."""
        try:
            return float(self.dfs_postorder_stack(cell))
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            return None

    def visit(self, node: Any, values: list[Any]) -> Any:
        return node._apply_operation(values)

    def visiting_potential_leaf(self, node: Any) -> tuple[bool, Any]:
        if node.__class__ is MonomialTermExpression:  # This is the bulk of a large matrix.
            weight, variable = node.args
            if weight.__class__ in native_types and not variable.fixed:
                return True, weight * self._values[id(variable)]
        if node.__class__ in native_types:
            return True, node
        if node.is_expression_type():
            return False, None
        return True, node(exception=False) if node.is_fixed() else self._values[id(node)]
