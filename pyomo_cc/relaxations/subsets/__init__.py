"""Bounds best-subset problems by plain fits, many nodes at a time."""
