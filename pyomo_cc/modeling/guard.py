"""The Constraint in which a limit lives, and which stops other solvers from ignoring it.

Several of Pyomo's solver interfaces and tools skip components they do not know, but all of them
read every active Constraint. This one can be evaluated and rewritten, and cannot be written.
"""

import contextlib
from typing import Any, NoReturn

from pyomo.contrib.fbbt.fbbt import _prop_bnds_root_to_leaf_map
from pyomo.contrib.observer.component_collector import collector_handlers
from pyomo.contrib.solver.solvers.scip.base import _operator_map as scip_handlers
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.repn.standard_repn import Results, _repn_collectors

from pyomo_cc.modeling.entries import subject_of
from pyomo_cc.modeling.nesting import is_being_relaxed
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.violation import Violation, violations_in


class Guard(ScalarConstraint):
    """`violation <= 0`, for the cardinality constraint that is this one's parent block."""

    _expr: Any
    _constructed: bool
    lb = lower = None
    ub = upper = 0
    _linear_canonical_form = True  # so that the older interfaces ask for `canonical_form`

    def __init__(self, constraint: Any, operands: Operands) -> None:
        super().__init__(expr=Violation.of(constraint, operands) <= 0)

    def construct(self, data: Any = None) -> None:
        """Build the constraint as it is, also where Pyomo is set to make templates of them."""
        if not self._constructed:
            self._constructed = True
            self._setitem_when_not_present(None, self._rule(self.parent_block(), None))

    def __call__(self, exception: Any = True) -> Any:
        return self.body(exception=exception)

    @property
    def violation(self) -> Violation:
        """As it is stored. `body` first takes in the entries that have been added since."""
        return self._expr.arg(0)

    @property
    def limit(self) -> Any:
        return self.violation._constraint

    @property
    def active(self) -> bool:
        """A replacement does not cover entries that came after it, so the guard is back on."""
        return self._active or self.limit._has_outgrown_replacement()

    @property
    def expr(self) -> Any:
        if self.active and is_being_relaxed(self.limit):
            raise ValueError(self.limit._refusal())
        self.limit._specification()
        return self._expr

    @property
    def body(self) -> Violation:
        self.renew(self.expr.arg(0))
        return self.violation

    def set_value(self, expr: Any) -> None:
        """Takes the rewritten arguments. A factor or a slack around the count changes nothing."""
        parts = expr if type(expr) is tuple else (expr,)
        found = [node for part in parts for node in violations_in(part)]
        if len(found) != 1:
            raise ValueError(
                f"{subject_of(self.parent_block())} cannot be rewritten as another constraint. "
                "Deactivate it, or first apply a transformation such as cc.bigm."
            )
        self.renew(found[0])

    def renew(self, violation: Violation) -> None:
        """Stores a copy of `violation`.

        A persistent solver that has refused this constraint still lists it as loaded, and would
        solve without it next time, unless the expression has changed since it was listed.
        """
        self._expr = violation.create_node_with_local_data(violation.args) <= 0

    def is_reference(self) -> bool:
        # Pyomo asks this before it renames components, after which `b[:].x` finds nothing.
        if self._expr is not None:
            with contextlib.suppress(TypeError, ValueError):  # raised again when the limit is used
                self.limit._specification()
        return False

    def to_bounded_expression(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Writers start here, which allows a fuller message than the name of a class."""
        self.renew(self.violation)
        raise ValueError(self.limit._refusal())

    canonical_form = to_bounded_expression


def _refuse(node: Violation, *context: Any) -> NoReturn:
    guard: Guard = node._constraint._guard()
    guard.to_bounded_expression()


def _as_nonlinear(node: Violation, multiplier: Any, ids: Any, compute_values: bool, *_: Any) -> Any:
    """Preprocessing passes over what is nonlinear.

    Persistent solvers, which alone keep their Params, would refuse that without naming the limit.
    """
    return Results(nonl=multiplier * node) if compute_values else _refuse(node)


_repn_collectors[Violation] = _as_nonlinear
# The newer interfaces start with these walkers, whose own errors do not name the limit.
collector_handlers[Violation] = scip_handlers[Violation] = _refuse
# A count has no units.
PintUnitExtractionVisitor.node_type_method_map[Violation] = lambda visitor, node, children: (
    visitor._pint_dimensionless
)
# FBBT learns no bounds from a count, and need not warn of that.
_prop_bnds_root_to_leaf_map[Violation] = lambda *context: None
