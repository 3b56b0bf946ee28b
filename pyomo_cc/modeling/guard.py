"""The Constraint that holds a limit's entries, and stops other solvers from ignoring the limit.

Several of Pyomo's solver interfaces and tools skip components that they do not know, but all of
them read every active Constraint. So each limit owns a `Guard`, whose body is one `Violation` node.
Tools can evaluate the node and rewrite its arguments, as for any function. An attempt to write it
for a solver raises an error that says what to do instead.
"""

import contextlib
import itertools
from typing import Any, NoReturn

from pyomo.contrib.fbbt.fbbt import _prop_bnds_root_to_leaf_map
from pyomo.contrib.observer.component_collector import collector_handlers
from pyomo.contrib.solver.solvers.scip.base import _operator_map as scip_handlers
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.repn.standard_repn import Results, _repn_collectors

from pyomo_cc.modeling.entries import nodes_of, subject_of
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.placement import is_being_relaxed
from pyomo_cc.modeling.quantities import allowed_count, is_variable
from pyomo_cc.modeling.zeros import current_value, nonzero_flags, require_values

_MAGNITUDE_SLACK = 1e-6  # an entry may fall short of its minimum magnitude by this share


class CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm(
    NumericExpression
):
    """An expression whose value is the number of entries that are too many, too few or too small.

    Its arguments are kappa, at_least, a minimum magnitude per entry, and the members of every
    entry. A solver interface that meets an unknown node prints the name of its class, so the name
    gives advice. The code calls it `Violation`.
    """

    __slots__ = ("_constraint", "_group_sizes", "_operands")
    PRECEDENCE = None

    def __init__(self, constraint: Any, group_sizes: tuple[int, ...], args: Any) -> None:
        self._constraint, self._group_sizes, self._operands = constraint, group_sizes, tuple(args)
        if hasattr(NumericExpression, "_args_"):  # a slot that cloning expects, up to Pyomo 6.10
            self._args_ = self._operands  # type: ignore[misc]

    def __setstate__(self, state: list[Any]) -> None:
        if len(state) < len(self.__auto_slots__.slots):  # pickle format 1: filled in on first use
            state = [*state, (), ()]
        super().__setstate__(state)

    @classmethod
    def of(cls, constraint: Any, operands: Operands) -> "Violation":
        """Return the node of this cardinality constraint, with the operands as its arguments."""
        kappa, at_least, members, magnitudes = operands
        args = (kappa, at_least, *magnitudes, *itertools.chain.from_iterable(members))
        return cls(constraint, tuple(map(len, members)), args)

    def operands(self) -> Operands:
        """Return the node's arguments, sorted back into kappa, at_least, entries and magnitudes."""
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
        """Return False, as tools drop constant constraints and variables can be freed again."""
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> int:
        """Count the entries that violate the limit when the arguments have these values."""
        # The test for zero needs the terms of an expression, to allow for their rounding. So an
        # argument is kept in place of its value, unless the caller has passed another value.
        args = [
            arg if is_variable(arg) and current_value(arg) == number else number
            for arg, number in zip(self._operands, values, strict=True)
        ]
        operands = self.create_node_with_local_data(args).operands()
        require_values(operands.members, subject_of(self._constraint))
        has_variable_kappa = is_variable(self._operands[0])
        if has_variable_kappa:  # too low a value is a violation, not an error in the declaration
            operands = operands._replace(kappa=len(operands.members))
        kappa, at_least, magnitudes = operands.current_numbers(self._constraint)
        if has_variable_kappa:
            kappa = allowed_count(values[0])
        flags = nonzero_flags(operands.members, magnitudes)
        too_small = sum(
            max(abs(current_value(member) or 0) for member in group) < size * (1 - _MAGNITUDE_SLACK)
            for group, size, flag in zip(operands.members, magnitudes, flags, strict=True)
            if flag
        )
        return max(sum(flags) - kappa, at_least - sum(flags), 0) + too_small

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers print expressions through a symbol map
            raise ValueError(self._constraint._refusal_message())
        return f"<{self._constraint._refusal_message()}>"


Violation = CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm


def violations_in(expression: Any) -> list[Violation]:
    """Return the distinct `Violation` nodes in an expression."""
    return [node for node in nodes_of(expression) if isinstance(node, Violation)]


class Guard(ScalarConstraint):
    """The Constraint `violation <= 0`, which stops other solvers from ignoring a limit.

    The limit is its parent block.
    """

    _expr: Any
    _constructed: bool
    lb = lower = None
    ub = upper = 0
    _linear_canonical_form = True  # so that the older interfaces ask for `canonical_form`

    def __init__(self, constraint: Any, operands: Operands) -> None:
        super().__init__(expr=Violation.of(constraint, operands) <= 0)

    def construct(self, data: Any = None) -> None:
        """Build the constraint as a plain expression, even if Pyomo is set to use templates."""
        if not self._constructed:
            self._constructed = True
            self._setitem_when_not_present(None, self._rule(self.parent_block(), None))

    def __call__(self, exception: Any = True) -> Any:
        return self.body(exception=exception)

    @property
    def violation(self) -> Violation:
        """Return the stored node. Unlike `body`, this does not look for new entries."""
        return self._expr.arg(0)

    @property
    def limit(self) -> Any:
        """Return the cardinality constraint to which this guard belongs."""
        return self.violation._constraint

    @property
    def active(self) -> bool:
        """Return whether the guard is active, or the limit has entries its replacement lacks."""
        return self._active or self.limit._has_outgrown_replacement()

    @property
    def expr(self) -> Any:
        """Return `violation <= 0`, after adding any entries that the limit has gained.

        Pyomo's tools read this property, so it is the only place to do that. It raises `ValueError`
        if a GDP transformation is about to copy the constraint.
        """
        if self.active and is_being_relaxed(self.limit):
            raise ValueError(self.limit._refusal_message())
        self.limit._updated_specification()
        return self._expr

    @property
    def body(self) -> Violation:
        """Return the `Violation` node, brought up to date as by `expr`."""
        self.renew(self.expr.arg(0))
        return self.violation

    def set_value(self, expr: Any) -> None:
        """Store the `Violation` node in `expr`, whose arguments a tool has rewritten.

        A factor or a slack that the tool has put around the node is dropped.
        """
        parts = expr if type(expr) is tuple else (expr,)
        found = [node for part in parts for node in violations_in(part)]
        if len(found) != 1:
            raise ValueError(
                f"{subject_of(self.parent_block())} cannot be rewritten as another constraint. "
                "Deactivate it, or first apply a transformation such as cc.bigm."
            )
        self.renew(found[0])

    def renew(self, violation: Violation) -> None:
        """Store a new copy of `violation` as the body.

        A persistent solver that has refused this constraint still lists it as loaded. It would
        solve without it next time, unless the expression has changed since then.
        """
        self._expr = violation.create_node_with_local_data(violation.args) <= 0

    def is_reference(self) -> bool:
        # Pyomo asks this before it renames components, after which `b[:].x` finds nothing.
        if self._expr is not None:
            with contextlib.suppress(TypeError, ValueError):  # raised again when the limit is used
                self.limit._updated_specification()
        return False

    def to_bounded_expression(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise `ValueError`, saying how to solve the model. Pyomo's writers call this first."""
        self.renew(self.violation)
        raise ValueError(self.limit._refusal_message())

    canonical_form = to_bounded_expression


def _refuse(node: Violation, *context: Any) -> NoReturn:
    """Raise the guard's error from within one of Pyomo's expression walkers."""
    guard: Guard = node._constraint._guard()
    guard.to_bounded_expression()


def _as_nonlinear(node: Violation, multiplier: Any, ids: Any, compute_values: bool, *_: Any) -> Any:
    """Tell `generate_standard_repn` that the node is nonlinear, so that preprocessing skips it.

    Only persistent solvers ask without `compute_values`. They get the guard's error, because their
    own would not name the limit.
    """
    return Results(nonl=multiplier * node) if compute_values else _refuse(node)


# Tell Pyomo's expression walkers what to do with the node.
_repn_collectors[Violation] = _as_nonlinear
# The newer interfaces start with these walkers, whose own errors do not name the limit.
collector_handlers[Violation] = scip_handlers[Violation] = _refuse
# A count has no units.
PintUnitExtractionVisitor.node_type_method_map[Violation] = lambda visitor, node, children: (
    visitor._pint_dimensionless
)
# Bound tightening can derive nothing from a count, and should not warn about that.
_prop_bnds_root_to_leaf_map[Violation] = lambda *context: None
