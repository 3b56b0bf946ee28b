"""Algorithm 5.1 of Pang, Xue and Xu: the safeguarded augmented Lagrangian method (SALM).

It solves the paper's problem (3), in which ``y[i] = 1`` marks an entry that is zero::

    min f(x)  subject to  g(x) <= 0,  h(x) = 0,  sum(y) >= n - kappa,  x * y = 0,  y <= 1

Each iteration minimises the augmented Lagrangian (Step 2), updates the multipliers (Step 3), raises
the penalty if the infeasibility fell too slowly (Step 4), and clips the multipliers to their
safeguards (Step 5). Numbers in brackets are those of the paper's formulas.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, quotient, totals
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.problem import Problem
from pyomo_cc.salm.subproblem import AugmentedLagrangian, Reformulation
from pyomo_cc.settings import Settings
from pyomo_cc.subsolvers.base import NlpSolver, Status, Tolerance
from pyomo_cc.subsolvers.smooth import regular_start

# Past this penalty the subproblems are too ill-conditioned to bring any progress.
_LARGEST_PENALTY = 1e13
# Near a degenerate point, ill-conditioning sets in at a lower penalty. It is recognised by a
# residual that is this many times its tolerance.
_STALLED_RESIDUAL = 1e3
# The first penalty is a tenth of ALGENCAN's, and has the same lower limit.
_FIRST_PENALTY, _LEAST_FIRST_PENALTY = 0.1, 1e-8
# Fractional values of y are perturbed by up to this much, unless they are within twice this of zero
# or one.
_SYMMETRY_BREAKING = 0.01
# A subproblem may be unbounded only because the penalty is still small. So it ends the method only
# from this iteration on.
_MOST_RAYS = 4
# The tolerances that Ipopt is given in turn, as fractions of the tolerance in (14).
_TIGHTENINGS = (0.1, 1e-3)
# The penalty that `iteration_at` reports, unless the user has chosen one.
_PENALTY_AT_AN_ANSWER = 1.0


class Iterate(NamedTuple):
    """The point, the multipliers and the measures of progress after one iteration of SALM."""

    number: int
    x: Vector
    y: Vector
    multipliers: Vector
    """The multipliers from (15)-(17), before safeguarding, in the order of `Reformulation`."""
    penalty: float
    """The penalty parameter with which the subproblem was solved."""
    objective: float
    infeasibility: float
    """The maximum in (18)."""
    residual: float
    """The left side of (14), projected on the bounds."""
    work: float = 0.0
    ray: Vector | None = None
    """The distant point to which an unbounded subproblem diverged. Then ``x`` did not move."""


class _Step(NamedTuple):
    """The inputs of one iteration."""

    number: int
    subproblem: AugmentedLagrangian
    safeguarded: Vector
    penalty: float
    tolerance: float


@dataclass(frozen=True)
class Salm:
    """Algorithm 5.1, set up for one problem, one working set of variables and one NLP solver."""

    reformulation: Reformulation
    settings: Settings
    nlp: NlpSolver
    clock: Clock
    columns: Indices
    """The working set: the variables that may move. The others are fixed at zero."""
    keep_rows: bool = False
    """Whether the NLP solver enforces the general constraints, instead of the penalty."""
    nlp_iterations: int = 0
    """If positive, each subproblem's iteration limit. The solver's own test then replaces (14)."""

    def iterates(self, x: Vector, y: Vector | None = None) -> Iterator[Iterate]:
        """Run the algorithm from ``x`` and ``y``, and yield the iterate of each iteration.

        It ends when an iterate is feasible and either stationary or no longer moving, when no more
        progress is possible, or at the limit on time or iterations. By default, ``y`` marks the
        entries of ``x`` that are zero.
        """
        reformulation, settings = self.reformulation, self.settings
        rng = np.random.default_rng(settings.seed)
        subproblem = AugmentedLagrangian(reformulation, self.columns, self.keep_rows)
        safeguards = reformulation.safeguards(settings)
        safeguarded = reformulation.first_multipliers(settings)
        y = reformulation.consistent_y(x) if y is None else y
        restricted = reformulation.problem.restrict(self.columns)
        x = spread(regular_start(restricted, x[self.columns]), self.columns, len(x))
        penalty = settings.rho_0 or self._first_penalty(x, y)
        tolerance, previous = settings.epsilon_0, np.inf

        for number in range(1, settings.max_iterations + 1):
            tolerance = max(tolerance, settings.optimality_tolerance)
            step = _Step(number, subproblem, safeguarded, penalty, tolerance)
            iterate = self._minimise(step, x, y, rng)  # Steps 2 and 3
            yield iterate
            if self._is_final(iterate, x):
                return
            if previous < settings.tau * iterate.infeasibility or iterate.ray is not None:  # Step 4
                penalty *= settings.sigma
            safeguarded = np.clip(iterate.multipliers, *safeguards)  # Step 5
            x, y, previous = iterate.x, iterate.y, iterate.infeasibility
            tolerance *= settings.epsilon_ratio

    def _first_penalty(self, x: Vector, y: Vector) -> float:
        """Return a first penalty by ALGENCAN's rule, but smaller, and without its factor ``|f|``.

        That factor would make the penalty depend on a constant in the objective.
        """
        reformulation = self.reformulation
        values = reformulation.constraints(x, y, reformulation.problem.functions.at(x).values[1:])
        violations = np.nan_to_num(
            values - np.clip(values, reformulation.lower, reformulation.upper)
        )
        violations[reformulation.general] *= not self.keep_rows
        return max(
            _FIRST_PENALTY / max(1.0, float(violations @ violations) / 2), _LEAST_FIRST_PENALTY
        )

    def _minimise(self, step: _Step, x: Vector, y: Vector, rng: np.random.Generator) -> Iterate:
        """Solve the subproblem from this point (Step 2), and return the new iterate (Step 3)."""
        _, subproblem, safeguarded, penalty, tolerance = step
        subproblem.set_parameters(safeguarded, penalty)
        # On a symmetric problem Newton's method would keep the symmetry, and end in a saddle.
        undecided = np.minimum(y, 1 - y) > 2 * _SYMMETRY_BREAKING
        v = subproblem.pack(x, y + _SYMMETRY_BREAKING * undecided * rng.uniform(-1, 1, len(y)))
        work, once = 0.0, [Tolerance(tolerance, tolerance / 100, self.nlp_iterations)]
        for asked in once if self.nlp_iterations else _tightening(tolerance):
            result = self.nlp.solve(subproblem, v, asked, self.clock)
            work += result.work
            if result.status is Status.UNBOUNDED or not np.abs(result.x).max(initial=0.0) < HUGE:
                stayed = self._update(step, x, y, result.multipliers)
                ray = self._ray(subproblem, result.x, asked)
                return stayed._replace(multipliers=safeguarded, work=work, ray=ray)
            point = subproblem.unpack(result.x)
            iterate = self._update(step, *point, result.multipliers)
            if iterate.residual <= tolerance or result.status is not Status.SOLVED:
                break
            v = result.x
        return iterate._replace(work=work)

    def _ray(self, subproblem: AugmentedLagrangian, far: Vector, asked: Tolerance) -> Vector:
        """Return a distant point in the direction in which an unbounded subproblem diverges.

        Some solvers do not report that point. The subproblem is then solved again in a wide box.
        """
        if np.abs(far).max(initial=0.0) < 1 / RESOLUTION:
            boxed = copy.copy(subproblem)
            boxed.lower = np.maximum(subproblem.lower, far - 1 / np.sqrt(RESOLUTION))
            boxed.upper = np.minimum(subproblem.upper, far + 1 / np.sqrt(RESOLUTION))
            far = self.nlp.solve(boxed, far, asked, self.clock).x
        return subproblem.unpack(far)[0]

    def _update(self, step: _Step, x: Vector, y: Vector, of_rows: Vector) -> Iterate:
        """Return the iterate at this point. ``of_rows`` are the NLP solver's multipliers."""
        number, subproblem, safeguarded, penalty, _ = step
        kept = of_rows if self.keep_rows else None
        found = _update_multipliers(
            self.reformulation, x, y, safeguarded, penalty, subproblem.columns, kept
        )
        return found._replace(number=number)

    def is_feasible(self, iterate: Iterate) -> bool:
        """Return whether the iterate's infeasibility (18) is within the user's tolerance."""
        return iterate.infeasibility <= self.settings.feasibility_tolerance

    def _is_final(self, iterate: Iterate, previous_x: Vector) -> bool:
        """Return whether the method has converged, can make no more progress, or is out of time."""
        tolerance = self.settings.optimality_tolerance
        settled = np.abs(iterate.x - previous_x).max(initial=0.0) <= np.sqrt(tolerance)
        if iterate.ray is not None:
            return iterate.number >= _MOST_RAYS or self.clock.expired()
        if self.is_feasible(iterate) and (iterate.residual <= tolerance or settled):
            return True
        has_stalled = (
            iterate.infeasibility <= RESOLUTION and iterate.residual > _STALLED_RESIDUAL * tolerance
        )
        hopeless = has_stalled or not np.isfinite(iterate.infeasibility)
        return hopeless or iterate.penalty >= _LARGEST_PENALTY or self.clock.expired()


def _update_multipliers(
    reformulation: Reformulation,
    x: Vector,
    y: Vector,
    safeguarded: Vector,
    penalty: float,
    columns: Indices,
    of_kept_rows: Vector | None,
) -> Iterate:
    """Carry out Step 3 at this point, and return an iterate with the measures (14) and (18).

    The residual (14) is taken over ``columns``. If the NLP solver enforced the general constraints,
    ``of_kept_rows`` are its multipliers for them.
    """
    point = reformulation.problem.functions.at(x)
    values = reformulation.constraints(x, y, point.values[1:])
    shifted = values + safeguarded / penalty
    nearest = np.clip(shifted, reformulation.lower, reformulation.upper)
    multipliers = penalty * (shifted - nearest)  # (15)-(17)
    if of_kept_rows is not None:
        general = reformulation.general
        multipliers[general] = of_kept_rows[general]
        nearest[general] = np.clip(values, reformulation.lower, reformulation.upper)[general]
    # For an inequality g <= 0 this difference is -min(-g, lambda / rho), as in Step 4.
    infeasibility = reformulation.largest_block_norm(values - nearest)
    in_x, in_y = reformulation.gradient(x, y, point.jacobian, multipliers)
    projected = (x - reformulation.problem.clip(x - in_x))[columns]
    entries = np.unique(reformulation.owners[np.isin(reformulation.members, columns)])
    residual = float(np.linalg.norm(np.r_[projected, in_y[entries]]))
    return Iterate(1, x, y, multipliers, penalty, point.values[0], infeasibility, residual)


def _tightening(tolerance: float) -> list[Tolerance]:
    """Return ever tighter tolerances for Ipopt, to be tried until (14) holds.

    Ipopt's stopping test uses other norms than (14). The tolerance on complementarity is squared,
    because at a degenerate bound the error is its square root.
    """
    asked = [max(tolerance * factor, 10 * ROUNDING) for factor in _TIGHTENINGS]
    return [Tolerance(error, max(error**2, 10 * ACCURACY**2)) for error in asked]


def iteration_at(
    problem: Problem, settings: Settings, x: Vector, of_rows: Vector | None
) -> Iterate:
    """Return the iterate of one iteration of SALM that starts at a solution found by other means.

    ``of_rows`` are the solution's multipliers for the general constraints. Step 1 may choose any
    multipliers. With these, ``x`` itself passes the test (14) of Step 2, so no subproblem is
    solved. Steps 3 and 4 then measure it like any other iterate. Integers and ordered sets are
    treated as fixed.
    """
    reformulation = Reformulation(problem)
    members, owners = reformulation.members, reformulation.owners
    y, multipliers = reformulation.consistent_y(x), np.zeros(len(reformulation.lower))
    if of_rows is not None:
        multipliers[reformulation.general] = of_rows
    slopes = np.r_[1.0, multipliers[reformulation.general]] @ problem.functions.at(x).jacobian
    columns = np.flatnonzero(~problem.is_discrete & np.isfinite(slopes))
    slopes = finite_part(slopes)
    # An entry at its minimum magnitude gives that constraint a multiplier. This adds to the slope
    # in y, and gamma is chosen to cancel it.
    values = x[members]
    rates = reformulation.floor_slopes + 2 * reformulation.floor_curvatures * values
    is_on_floor = (y == 0) & np.isclose(
        problem.entries.sizes(x), reformulation.magnitudes, atol=0.0
    )
    outward_slopes = totals(owners, slopes[members] * rates, len(y))
    floors = (
        np.maximum(quotient(outward_slopes, totals(owners, rates**2, len(y))), 0.0) * is_on_floor
    )
    squares = totals(owners, values**2, len(y))
    of_magnitudes = quotient(floors * reformulation.magnitudes, squares)[owners] * values
    # The slope of a variable at zero is divided among the zero entries that contain it.
    of_zeros = quotient(-slopes, totals(members, y[owners], problem.size))[members] * y[owners]
    multipliers[reformulation.floors] = floors
    multipliers[reformulation.pairs] = of_magnitudes + of_zeros
    return _update_multipliers(
        reformulation, x, y, multipliers, settings.rho_0 or _PENALTY_AT_AN_ANSWER, columns, None
    )
