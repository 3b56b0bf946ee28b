"""Puts the tests together into a verdict for each class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.stationarity.minimality import LARGE_MULTIPLIERS, decide_minimality
from pyomo_cc.stationarity.multipliers import Fit, fit_multipliers
from pyomo_cc.stationarity.point import CLEARLY, Point, Violation
from pyomo_cc.stationarity.regularity import constraint_qualification
from pyomo_cc.stationarity.tnlp import Tnlp, zero_columns
from pyomo_cc.stationarity.witnesses import Witness, am_witness, pam_witness

CLASSES = ("CC-S", "CC-M", "CC-PAM", "CC-AM")


@dataclass(eq=False)
class Assessment:
    tnlp: Tnlp
    fit: Fit
    violations: list[Violation]
    verdicts: dict[str, bool | None] = field(default_factory=lambda: dict.fromkeys(CLASSES))
    residuals: dict[str, float] = field(default_factory=dict)
    local_minimizer: bool | None = None
    better_point: Vector | None = None
    qualification: str | None = None
    has_large_multipliers: bool = False
    witness: Witness | None = None

    @property
    def tag(self) -> str:
        if self.violations:
            return "infeasible"
        shown = next((name for name in CLASSES if self.verdicts[name]), None)
        return shown or ("not stationary" if self.verdicts["CC-AM"] is False else "undetermined")

    @property
    def pam_regular(self) -> bool | None:
        """Definition 4.1, by Remark 4.1 and Theorem 4.1 (ii)."""
        if self.qualification:
            return True
        return False if self.verdicts["CC-PAM"] and self.verdicts["CC-M"] is False else None


def assess(
    point: Point,
    nonzero_y: Mask | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    multipliers: Vector | None = None,
) -> Assessment:
    """``nonzero_y`` marks the entries whose y is not zero. ``multipliers`` are a solver's."""
    tnlp = Tnlp(point, zero_columns(point))
    fit = fit_multipliers(tnlp, multipliers, quickly=should_stop())
    result = Assessment(tnlp, fit, point.violations())
    if result.violations:
        result.verdicts = dict.fromkeys(CLASSES, False)
        result.local_minimizer = False
        return result
    if not tnlp.is_differentiable:
        return result

    verdicts = result.verdicts
    verdicts["CC-M"] = _is_stationary(tnlp, fit)
    result.residuals["CC-M"] = fit.residual
    result.qualification = constraint_qualification(tnlp)
    if not should_stop():
        result.local_minimizer, result.better_point = decide_minimality(tnlp, fit, should_stop)
    if verdicts["CC-M"]:
        verdicts["CC-PAM"] = verdicts["CC-AM"] = True
        result.has_large_multipliers = tnlp.amplification(fit.rows) > LARGE_MULTIPLIERS
        if nonzero_y is not None:
            _decide_strong(result, zero_columns(point, nonzero_y))
    elif verdicts["CC-M"] is False:
        verdicts["CC-S"] = False
        _decide_sequential(result, should_stop)
    return result


def _is_stationary(tnlp: Tnlp, fit: Fit) -> bool | None:
    if fit.residual <= tnlp.point.tolerances.stationarity:
        return True
    return False if fit.is_best and fit.residual < float("inf") else None


def _decide_strong(result: Assessment, zeros: Mask) -> None:
    tnlp, fit = result.tnlp, result.fit
    if (zeros != tnlp.zeros).any():
        tnlp = Tnlp(tnlp.point, zeros)
        if not tnlp.is_differentiable:
            return
        fit = fit_multipliers(tnlp)
    result.verdicts["CC-S"] = _is_stationary(tnlp, fit)
    result.residuals["CC-S"] = fit.residual
    if result.verdicts["CC-S"]:
        result.fit = fit


def _decide_sequential(result: Assessment, should_stop: Callable[[], bool]) -> None:
    tnlp, verdicts = result.tnlp, result.verdicts
    if result.qualification or _fails_away_from_curved_rows(tnlp):
        verdicts["CC-PAM"] = verdicts["CC-AM"] = False
        return
    if should_stop():
        return
    witness = pam_witness(tnlp, should_stop)
    # By Theorem 3.1 a local minimiser is CC-PAM, whether or not a sequence is found.
    if witness or result.local_minimizer:
        verdicts["CC-PAM"] = verdicts["CC-AM"] = True
    elif witness := am_witness(tnlp, should_stop):
        verdicts["CC-AM"] = True
    if witness:
        result.witness = witness
        result.residuals["CC-PAM" if verdicts["CC-PAM"] else "CC-AM"] = witness.residual


def _fails_away_from_curved_rows(tnlp: Tnlp) -> bool:
    """In the variables that no curved row holds, the problem is as regular as an affine one."""
    holds = tnlp.point.problem.functions.jacobian_pattern[tnlp.rows[tnlp.is_curved] + 1]
    rest = Tnlp(tnlp.point, tnlp.zeros | (np.ravel(holds.sum(axis=0)) > 0))
    fit = fit_multipliers(rest)
    # Holding variables shrinks the scale of the others, so only a clear failure counts.
    return fit.is_best and fit.residual > CLEARLY * tnlp.point.tolerances.stationarity
