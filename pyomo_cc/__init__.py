"""Cardinality constraints for Pyomo."""

from pyomo_cc.interface import legacy as _legacy  # noqa: F401 (registers cc_salm)
from pyomo_cc.interface.classify import check_sequence, classify, in_theta
from pyomo_cc.interface.report import StationarityReport
from pyomo_cc.modeling import CardinalityConstraint

__all__ = ["CardinalityConstraint", "StationarityReport", "check_sequence", "classify", "in_theta"]
