"""Formulations of a cardinality constraint for other solvers. Importing registers them."""

from pyomo_cc.modeling.transformations import bigm, relaxation, sos1, tnlp

__all__ = ["bigm", "relaxation", "sos1", "tnlp"]
