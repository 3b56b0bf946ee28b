"""Nonconvex models from engineering, on which no bound tells a good answer from a poor one."""
