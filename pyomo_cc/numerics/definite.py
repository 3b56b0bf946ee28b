"""Factorises a matrix that should be positive definite. The model's own values use this too."""

from typing import Any

import numpy as np

# If the others explain all but this share of a diagonal cell, the rest may be only rounding.
_SINGULAR = 1e-13


def inverse_factor(matrix: Any) -> Any:
    """Return the lower triangular ``R`` with ``R'R = inv(matrix)``, or None if it is not definite.

    A matrix that is singular up to rounding is not definite. The units of its rows do not matter.
    """
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None
    roots = np.sqrt(diagonal)
    try:
        factor = np.linalg.inv(np.linalg.cholesky(matrix / roots / roots[:, None]))
    except np.linalg.LinAlgError:
        return None
    return factor / roots if np.vdot(factor, factor) * _SINGULAR < 1 else None


def criterion(name: str, factor: Any) -> float:
    """Return "log_det" or "trace_inverse" of a matrix, from the result of `inverse_factor`."""
    return float(
        -2 * np.log(factor.diagonal()).sum() if name == "log_det" else np.vdot(factor, factor)
    )
