"""The component and its transformations: Pyomo, no numerics."""

from pyomo_cc.modeling import transformations
from pyomo_cc.modeling.component import CardinalityConstraint

__all__ = ["CardinalityConstraint", "transformations"]
