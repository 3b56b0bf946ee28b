"""The constraint that stops other solvers from ignoring a cardinality limit.

Several of Pyomo's solver interfaces skip components they do not know, but all of them read
every active Constraint. So each limit holds one that can be evaluated and cannot be written.
"""

from typing import Any, NoReturn

from pyomo.contrib.observer.component_collector import collector_handlers
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_cc.modeling.specification import subject_of


def _explanation(constraint: Any) -> str:
    return (
        f"{subject_of(constraint)} cannot be passed to this solver or writer as it is. Solve with "
        "SolverFactory('cc_salm'), or first apply TransformationFactory('cc.bigm') or 'cc.sos1' "
        "for a MIP solver, 'cc.relaxation' or 'cc.tnlp' for an NLP solver, or deactivate it."
    )


class CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm(
    NumericExpression
):
    """The number of entries by which a limit is violated.

    An interface that meets an unknown node prints the name of its class, hence this one's.
    """

    __slots__ = ("_constraint",)
    PRECEDENCE = None

    def __init__(self, constraint: Any) -> None:
        self._constraint = constraint
        if hasattr(NumericExpression, "_args_"):  # a slot that cloning expects, up to Pyomo 6.10
            self._args_ = ()  # type: ignore[misc]

    @property
    def args(self) -> tuple[()]:
        return ()

    def nargs(self) -> int:
        return 0

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return type(self).__name__

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Any:
        return self

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> int:
        return self._constraint._violation()

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers print expressions through a symbol map
            raise ValueError(_explanation(self._constraint))
        return f"<{_explanation(self._constraint)}>"


_Violation = CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm


def _refuse(node: _Violation, collector: Any) -> NoReturn:
    node._constraint.guard.renew()
    raise ValueError(_explanation(node._constraint))


# The newer persistent interfaces start with this walker, whose own error leaves the class out.
collector_handlers[_Violation] = _refuse
# A count has no units, and assert_units_consistent should pass over it.
PintUnitExtractionVisitor.node_type_method_map[_Violation] = lambda visitor, node, children: (
    visitor._pint_dimensionless
)


class Guard(ScalarConstraint):
    """`violation <= 0`, for the cardinality constraint that is this one's parent block."""

    lb = lower = None
    ub = upper = 0

    def __init__(self, constraint: Any) -> None:
        super().__init__(expr=_Violation(constraint) <= 0)

    def __call__(self, exception: Any = True) -> Any:
        return self.body(exception=exception)

    @property
    def body(self) -> Any:
        return self.renew()

    def renew(self) -> _Violation:
        """Replaces the expression by an equal one, and returns its left side.

        A persistent solver that has refused this constraint still lists it as loaded, and would
        solve without it next time, unless the expression has changed since it was listed.
        """
        violation = _Violation(self.parent_block())
        self._expr = violation <= 0
        return violation

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> NoReturn:
        """Most writers start here, which allows a fuller message than the name of a class."""
        raise ValueError(_explanation(self.parent_block()))
