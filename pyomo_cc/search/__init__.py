"""Finds good supports: by rounding, by local search, and from many starts."""
