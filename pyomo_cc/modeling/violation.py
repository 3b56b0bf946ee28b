"""The expression node whose arguments are a limit's entries and numbers.

Pyomo's tools see and rewrite them as they do the arguments of any function. No solver knows it.
"""

import itertools
from typing import Any

from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_cc.modeling.counts import is_variable, places
from pyomo_cc.modeling.entries import subject_of
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.zeros import current_value, nonzero_flags, require_values

_MAGNITUDE_SLACK = 1e-6


class CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm(
    NumericExpression
):
    """How many entries are too many, too few or too small.

    The arguments are kappa, at_least, a magnitude per entry, and the members of every entry.
    An interface that meets an unknown node prints the name of its class, hence this one's.
    """

    __slots__ = ("_constraint", "_group_sizes", "_operands")
    PRECEDENCE = None

    def __init__(self, constraint: Any, group_sizes: tuple[int, ...], args: Any) -> None:
        self._constraint, self._group_sizes, self._operands = constraint, group_sizes, tuple(args)
        if hasattr(NumericExpression, "_args_"):  # a slot that cloning expects, up to Pyomo 6.10
            self._args_ = self._operands  # type: ignore[misc]

    def __setstate__(self, state: list[Any]) -> None:
        if len(state) < len(self.__auto_slots__.slots):  # format 1, which its guard fills on use
            state = [*state, (), ()]
        super().__setstate__(state)

    @classmethod
    def of(cls, constraint: Any, operands: Operands) -> "Violation":
        kappa, at_least, members, magnitudes = operands
        args = (kappa, at_least, *magnitudes, *itertools.chain.from_iterable(members))
        return cls(constraint, tuple(map(len, members)), args)

    def operands(self) -> Operands:
        kappa, at_least, *rest = self._operands
        count = len(self._group_sizes)
        members = iter(rest[count:])
        groups = tuple(tuple(itertools.islice(members, size)) for size in self._group_sizes)
        return Operands(kappa, at_least, groups, tuple(rest[:count]))

    @property
    def args(self) -> tuple[Any, ...]:
        return self._operands

    def nargs(self) -> int:
        return len(self._operands)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return type(self).__name__

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> "Violation":
        return type(self)(self._constraint, self._group_sizes, args)

    def _is_fixed(self, values: Any) -> bool:
        """Never: a tool would drop a constant constraint, and variables can be freed again."""
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> int:
        # An expression knows its own rounding, so it stands for its value wherever it has that.
        args = [
            arg if not _is_parameter(arg) and current_value(arg) == number else number
            for arg, number in zip(self._operands, values, strict=True)
        ]
        operands = self.create_node_with_local_data(args).operands()
        require_values(operands.members, subject_of(self._constraint))
        is_priced = is_variable(self._operands[0])
        if is_priced:  # too low a value is then a violation, and no error in the declaration
            operands = operands._replace(kappa=len(operands.members))
        kappa, at_least, magnitudes = operands.current_numbers(self._constraint)
        if is_priced:
            kappa = places(values[0])
        flags = nonzero_flags(operands.members, magnitudes)
        too_small = sum(
            max(abs(current_value(member) or 0) for member in group) < size * (1 - _MAGNITUDE_SLACK)
            for group, size, flag in zip(operands.members, magnitudes, flags, strict=True)
            if flag
        )
        return max(sum(flags) - kappa, at_least - sum(flags), 0) + too_small

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers print expressions through a symbol map
            raise ValueError(self._constraint._refusal())
        return f"<{self._constraint._refusal()}>"


Violation = CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm


def violations_in(expression: Any) -> list[Violation]:
    """The distinct limits that `expression` holds."""
    found, visited, pending = [], set(), [expression]
    while pending:
        node = pending.pop()
        if id(node) in visited:
            continue
        visited.add(id(node))
        if isinstance(node, Violation):
            found.append(node)
        elif hasattr(node, "is_expression_type") and node.is_expression_type():
            pending.extend(node.args)
    return found


def _is_parameter(arg: Any) -> bool:
    return not (hasattr(arg, "is_potentially_variable") and arg.is_potentially_variable())
