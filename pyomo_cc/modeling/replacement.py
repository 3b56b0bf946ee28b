"""The block that holds what a transformation generates for one cardinality constraint."""

from typing import Any

from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.var import Var


class Replacement(ScalarBlock):
    """Stands in for the constraint that is its parent block.

    Living there, it is deactivated, cloned and deleted along with the constraint.
    """

    def __init__(self) -> None:
        super().__init__(concrete=True)
        self._held_at_zero: list[Any] = []  # the variables to free when cc.tnlp is reversed

    def add_variables(self, name: str, starts: dict[Any, Any], **attributes: Any) -> Any:
        """Adds a Var with the keys and values of `starts`."""
        self.add_component(name, Var(list(starts), initialize=starts, **attributes))
        return self.component(name)

    def variables(self, name: str) -> Any:
        """The Var that was added as `name`, before which core.scale_model puts a prefix."""
        found = self.component_map(Var).items()
        return next(var for present, var in found if present.rpartition("scaled_")[2] == name)

    def add_constraints(self, name: str, relations: dict[Any, Any]) -> None:
        """Adds a Constraint with the keys and expressions of `relations`, if there are any."""
        if relations:
            self.add_component(name, Constraint(list(relations), rule=relations))
