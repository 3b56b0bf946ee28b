"""Marks for single cases of a parametrised test."""

import pytest


def slow(*values):
    """Return these values of one parameter as cases that run only with ``pytest -m slow``."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
