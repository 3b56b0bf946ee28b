"""Section 4: constraint qualifications under which CC-M, CC-PAM and CC-AM coincide."""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import has_independent_rows, row_peaks
from pyomo_cc.numerics.matrices import Mask, Matrix, Vector, quotient, scaled
from pyomo_cc.stationarity.multipliers import sign_bounds
from pyomo_cc.stationarity.tnlp import Tnlp
from pyomo_cc.subsolvers.highs import linear_program, solve_lp


def constraint_qualification(tnlp: Tnlp) -> str | None:
    """The name of one that holds with a margin, or None."""
    if not tnlp.is_curved.any():
        return "affine"
    if tnlp.is_flat.any() or tnlp.undefined[~tnlp.fixed].any():
        return None
    margin = 10 * tnlp.point.tolerances.stationarity
    lengths = tnlp.point.lengths * ~tnlp.fixed
    # Rows are measured by their terms, so that a gradient which nearly cancels stays short.
    factors = quotient(np.ones(len(tnlp.rows)), row_peaks(tnlp.terms, lengths))
    matrix = scaled(tnlp.gradients, factors, lengths)
    if has_independent_rows(matrix[:, np.flatnonzero(tnlp.interior)], margin):
        return "CC-LICQ"
    moving = np.flatnonzero(~tnlp.fixed)
    matrix, bound_signs = matrix[:, moving], tnlp.bound_signs[moving]
    is_equality = tnlp.row_signs == 0
    if has_independent_rows(matrix[np.flatnonzero(is_equality)], margin):
        walls = sp.diags(bound_signs, format="csr")[np.flatnonzero(bound_signs)]
        signs = np.r_[tnlp.row_signs, np.ones(walls.shape[0])]
        everything = sp.vstack([sp.csr_array(matrix), walls], format="csr")
        if _clearance(everything, signs, signs != 0, 0 * bound_signs) > margin:
            return "CC-MFCQ"
    # Affine rows need no room: their cone is closed however they depend on each other.
    if (tnlp.is_curved & is_equality).any():
        return None
    room = _clearance(matrix, tnlp.row_signs, tnlp.is_curved, bound_signs)
    return "CC-MFCQ on the nonlinear constraints" if room > margin else None


def _clearance(matrix: Matrix, signs: Vector, strict: Mask, bound_signs: Vector) -> float:
    """How far a unit step can enter all the strict rows at once, and keep the others."""
    oriented = scaled(sp.csr_array(matrix), np.where(signs, signs, 1.0))
    rows = sp.csr_array(sp.hstack([oriented, sp.csr_array(1.0 * strict[:, None])]))
    costs = np.r_[np.zeros(len(bound_signs)), -1.0]
    bounds = sign_bounds(np.r_[-bound_signs, 1.0], 1.0)
    program = linear_program(costs, rows, bounds, (np.where(signs, -np.inf, 0.0), 0 * signs))
    return max(-solve_lp(program, Clock()).objective, 0.0)
