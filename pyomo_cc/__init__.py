"""Cardinality constraints for Pyomo. The import registers the solver and the transformations."""

from pyomo_cc.interface import solvers as _solvers  # noqa: F401
from pyomo_cc.interface.diagnostics.classify import check_sequence, classify, in_theta
from pyomo_cc.interface.functions import find_conflict, solve_path
from pyomo_cc.modeling import CardinalityConstraint
from pyomo_cc.modeling.matrices import log_det, trace_inverse
from pyomo_cc.renamed import keep_former_names as _keep_former_names
from pyomo_cc.results.report import StationarityReport
from pyomo_cc.version import VERSION as __version__

__all__ = [
    "CardinalityConstraint",
    "StationarityReport",
    "__version__",
    "check_sequence",
    "classify",
    "find_conflict",
    "in_theta",
    "log_det",
    "solve_path",
    "trace_inverse",
]

_keep_former_names()
