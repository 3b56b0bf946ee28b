"""Finds the best point on a given support, which is problem (2) of the paper."""
