"""Draws the description of a model from a seed."""
