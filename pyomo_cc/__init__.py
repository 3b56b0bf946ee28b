"""Cardinality constraints for Pyomo. The import registers the solver and the transformations."""

from pyomo_cc.interface.conflict.find import find_conflict
from pyomo_cc.interface.diagnostics.classify import check_sequence, classify, in_theta
from pyomo_cc.interface.diagnostics.report import StationarityReport
from pyomo_cc.interface.path.solve import solve_path
from pyomo_cc.interface.solver import legacy as _legacy  # noqa: F401
from pyomo_cc.modeling import CardinalityConstraint
from pyomo_cc.renamed import keep_former_names as _keep_former_names
from pyomo_cc.version import VERSION as __version__

__all__ = [
    "CardinalityConstraint",
    "StationarityReport",
    "__version__",
    "check_sequence",
    "classify",
    "find_conflict",
    "in_theta",
    "solve_path",
]

_keep_former_names()
