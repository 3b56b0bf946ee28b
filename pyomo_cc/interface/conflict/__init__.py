"""find_conflict: why a model is infeasible."""
