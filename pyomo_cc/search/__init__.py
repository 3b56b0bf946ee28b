"""Heuristics that find good supports: rounding, local search, enumeration and many starts."""
