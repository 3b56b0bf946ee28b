"""Runs the stationarity tests on a point, and combines them into a verdict for each class.

The classes are nested: CC-S implies CC-M, which implies CC-PAM, which implies CC-AM. Integers,
ordered sets and variable kappas are fixed at their values for the tests.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.problem.discrete import BoundChange, DiscreteVariables
from pyomo_cc.stationarity.minimality import LARGE_MULTIPLIERS, decide_minimality
from pyomo_cc.stationarity.multipliers import MultiplierFit, fit_multipliers
from pyomo_cc.stationarity.point import CLEARLY, Point, Violation
from pyomo_cc.stationarity.regularity import constraint_qualification
from pyomo_cc.stationarity.sequences import FoundSequence, find_am_sequence, find_pam_sequence
from pyomo_cc.stationarity.tnlp import Tnlp, zero_columns

CLASSES = ("CC-S", "CC-M", "CC-PAM", "CC-AM")


@dataclass(eq=False)
class Assessment:
    """All that the tests found at one point. A verdict of None is neither shown nor refuted."""

    tnlp: Tnlp
    fit: MultiplierFit
    violations: list[Violation]
    verdicts: dict[str, bool | None] = field(default_factory=lambda: dict.fromkeys(CLASSES))
    residuals: dict[str, float] = field(default_factory=dict)
    local_minimizer: bool | None = None
    better_point: Vector | None = None
    qualification: str | None = None
    has_large_multipliers: bool = False
    sequence: FoundSequence | None = None

    @property
    def tag(self) -> str:
        """The strongest class shown, or "infeasible", "not stationary" or "undetermined"."""
        if self.violations:
            return "infeasible"
        shown = next((name for name in CLASSES if self.verdicts[name]), None)
        return shown or ("not stationary" if self.verdicts["CC-AM"] is False else "undetermined")

    @property
    def pam_regular(self) -> bool | None:
        """Whether the point is CC-PAM-regular (Definition 4.1), or None if that is unknown.

        This follows from Remark 4.1 and Theorem 4.1 (ii).
        """
        if self.qualification:
            return True
        return False if self.verdicts["CC-PAM"] and self.verdicts["CC-M"] is False else None


def _assess_continuous(
    point: Point,
    nonzero_y: Mask | None,
    should_stop: Callable[[], bool],
    multipliers: Vector | None,
) -> Assessment:
    """Run the tests of `assess_with_discrete_fixed`, taking every variable as continuous."""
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


def _is_stationary(tnlp: Tnlp, fit: MultiplierFit) -> bool | None:
    """Return whether the fit meets the tolerance, or None if a better fit might exist."""
    if fit.residual <= tnlp.point.tolerances.stationarity:
        return True
    return False if fit.is_best and fit.residual < float("inf") else None


def _decide_strong(result: Assessment, zeros: Mask) -> None:
    """Record the verdict on CC-S, under which only the variables in ``zeros`` have a gamma."""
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
    """Record the verdicts on CC-PAM and CC-AM, for a point that is not CC-M."""
    tnlp, verdicts = result.tnlp, result.verdicts
    if result.qualification or _fails_in_affine_variables(tnlp):
        verdicts["CC-PAM"] = verdicts["CC-AM"] = False
        return
    if should_stop():
        return
    sequence = find_pam_sequence(tnlp, should_stop)
    # By Theorem 3.1 a local minimiser is CC-PAM, whether or not a sequence is found.
    if sequence or result.local_minimizer:
        verdicts["CC-PAM"] = verdicts["CC-AM"] = True
    elif sequence := find_am_sequence(tnlp, should_stop):
        verdicts["CC-AM"] = True
    if sequence:
        result.sequence = sequence
        result.residuals["CC-PAM" if verdicts["CC-PAM"] else "CC-AM"] = sequence.residual


def _fails_in_affine_variables(tnlp: Tnlp) -> bool:
    """Return whether stationarity clearly fails in the variables outside all nonlinear rows.

    In those variables the problem is as regular as an affine one, so no sequence can exist.
    """
    pattern = tnlp.point.problem.functions.jacobian_pattern[tnlp.rows[tnlp.is_nonlinear] + 1]
    rest = Tnlp(tnlp.point, tnlp.zeros | (np.ravel(pattern.sum(axis=0)) > 0))
    fit = fit_multipliers(rest)
    # Fixing variables shrinks the scale of the others, so only a clear failure counts.
    return fit.is_best and fit.residual > CLEARLY * tnlp.point.tolerances.stationarity


def with_discrete_fixed(point: Point, *, with_neighbours: bool = False) -> Point:
    """Return this feasible point in a problem whose integers, ordered sets and kappas are fixed.

    An ordered set may be nonzero in one window of adjacent members, and at a breakpoint several
    windows fit the point. One of them is kept, or their union if ``with_neighbours`` is set.
    """
    problem, x = point.problem, point.x
    if not problem.has_discrete:
        return point
    discrete, entries = problem.discrete, problem.entries
    lower, upper = discrete.held(x, problem.lower, problem.upper)
    if with_neighbours:
        members = discrete.members
        lower[members], upper[members] = problem.lower[members], problem.upper[members]
        BoundChange(members[~discrete.within_reach(x)], 0.0, 0.0).narrow(lower, upper)
    counts = entries.counts(entries.sizes(x) > 0)
    np.maximum.at(lower, entries.count_columns, counts[entries.variable])
    limits = tuple(
        replace(limit, kappa=kappa, count=None)
        for limit, kappa in zip(problem.limits, entries.allowed(x).tolist(), strict=True)
    )
    # The integers stay declared, because their terms in a row must still count as exact.
    integers = DiscreteVariables(discrete.integers, discrete.steps)
    return point.in_problem(
        replace(problem, lower=lower, upper=upper, limits=limits, discrete=integers)
    )


def assess_with_discrete_fixed(
    point: Point,
    nonzero_y: Mask | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    multipliers: Vector | None = None,
) -> Assessment:
    """Return the verdicts on a point's feasibility, stationarity classes and local minimality.

    Discrete variables are fixed at their values. At a breakpoint of an ordered set, a local
    minimiser must be one in every adjacent window.

    ``nonzero_y`` marks the entries whose y in the relaxation is not zero, and is needed to show
    CC-S. ``multipliers`` are a solver's, for all rows. Once ``should_stop`` returns true, the
    costly tests are skipped and their verdicts stay None.
    """
    if not point.problem.has_discrete or point.violations():
        return _assess_continuous(point, nonzero_y, should_stop, multipliers)
    held, loose = with_discrete_fixed(point), with_discrete_fixed(point, with_neighbours=True)
    is_inside = all(
        (getattr(held.problem, side) == getattr(loose.problem, side)).all()
        for side in ("lower", "upper")
    )
    if not is_inside:
        result = _assess_continuous(loose, nonzero_y, should_stop, multipliers)
        if result.local_minimizer and result.verdicts["CC-M"]:
            return result
    result = _assess_continuous(held, nonzero_y, should_stop, multipliers)
    if result.local_minimizer and not is_inside:
        result.local_minimizer = None
    return result
