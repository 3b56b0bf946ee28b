"""Cardinality constraints for Pyomo. The import registers the solver and the transformations."""

from pyomo_cc.interface import legacy as _legacy  # noqa: F401
from pyomo_cc.interface.classify import check_sequence, classify, in_theta
from pyomo_cc.interface.path import solve_path
from pyomo_cc.interface.report import StationarityReport
from pyomo_cc.modeling import CardinalityConstraint
from pyomo_cc.version import VERSION as __version__

__all__ = [
    "CardinalityConstraint",
    "StationarityReport",
    "__version__",
    "check_sequence",
    "classify",
    "in_theta",
    "solve_path",
]
