"""Pyomo model to numeric problem: the only reader of expression trees."""
