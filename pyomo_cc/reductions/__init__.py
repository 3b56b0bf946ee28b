"""Equivalent forms of a problem, each with its way back for points and multipliers."""
