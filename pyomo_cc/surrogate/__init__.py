"""A quadratic that stands for the problem, and the searches that are fast on it."""
