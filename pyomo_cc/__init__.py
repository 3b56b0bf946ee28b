"""Cardinality constraints for Pyomo."""
