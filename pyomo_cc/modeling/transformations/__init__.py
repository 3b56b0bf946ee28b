"""Formulations of a cardinality constraint for other solvers. The import registers them."""

from pyomo_cc.modeling.transformations import mip, nlp  # noqa: F401
