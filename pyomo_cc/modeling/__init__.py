"""The CardinalityConstraint component and its transformations. Nothing here solves a problem."""

from pyomo_cc.modeling import transformations
from pyomo_cc.modeling.component import CardinalityConstraint

__all__ = ["CardinalityConstraint", "transformations"]
