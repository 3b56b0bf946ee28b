"""Cardinality constraints for Pyomo."""

from pyomo_cc.modeling import CardinalityConstraint

__all__ = ["CardinalityConstraint"]
