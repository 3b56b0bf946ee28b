"""Reductions from a model as it is typed to its twin that suits the solver."""
