"""The block that holds what a transformation generates for one cardinality constraint."""

from typing import Any

from pyomo.core.base.block import ScalarBlock


class Replacement(ScalarBlock):
    """Stands in for the constraint that is its parent block.

    Living there, it is deactivated, cloned and deleted along with the constraint.
    """

    def __init__(self) -> None:
        super().__init__(concrete=True)
        self._held_at_zero: list[Any] = []  # the variables to free when cc.tnlp is reversed
