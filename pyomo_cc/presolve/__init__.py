"""Reformulates a problem for the solver, and maps points and multipliers back."""
