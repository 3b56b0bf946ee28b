"""SALM, the search over supports, and the proof."""
