"""The models that are measured, and the readers of their data."""
