"""Landscapes with many local optima, each beside the short method that a textbook gives for it."""
