"""Matrices, native code, memory, the clock, tolerances and the count of work."""
