"""Certificates: bounds, the tree, infeasibility and unboundedness."""
