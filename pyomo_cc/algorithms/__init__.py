"""SALM, and the search over supports."""
