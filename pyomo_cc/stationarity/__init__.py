"""Classifies a point: its multipliers, its stationarity class, and whether it is a local minimiser.

`assessment` is the entry, and calls the other modules. Numbers of definitions, theorems and
problems are those of the paper.
"""
