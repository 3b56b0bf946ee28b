"""Solvers for smooth problems that have no cardinality limit."""
