"""Translates a Pyomo model into a numeric problem. The entry point is `model.translate`."""
