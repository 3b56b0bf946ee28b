"""A quadratic approximation of the problem, and the heuristics that search its supports quickly."""
