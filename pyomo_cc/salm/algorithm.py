"""Algorithm 5.1 of Pang, Xue and Xu: the safeguarded augmented Lagrangian method.

One iteration of Algorithm 5.1 from an answer that another stage has found.

Step 1 may choose any multipliers. With those of the answer, the answer itself passes the test (14)
of Step 2, so no subproblem needs solving. Steps 3 and 4 then measure it as they would any iterate.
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
# Near a degenerate point that comes sooner, and shows as a residual this far above its target.
_SWAMPED = 1e3
# A tenth of ALGENCAN's first penalty, and the same safeguard on it.
_FIRST_PENALTY, _LEAST_FIRST_PENALTY = 0.1, 1e-8
# Fractional y are moved by this much, and those within twice this of zero or one are not.
_SYMMETRY_BREAKING = 0.01
# A subproblem may lack a minimum only while the penalty is small, so it gets a few raises.
_MOST_RAYS = 4
# What Ipopt is asked for, as shares of the tolerance in (14).
_TIGHTENINGS = (0.1, 1e-3)


class Iterate(NamedTuple):
    number: int
    x: Vector
    y: Vector
    multipliers: Vector
    """From (15)-(17), before safeguarding, in the order of the Reformulation."""
    penalty: float
    """The one that the subproblem used."""
    objective: float
    infeasibility: float
    """The maximum in (18)."""
    residual: float
    """The left side of (14), projected on the bounds."""
    work: float = 0.0
    ray: Vector | None = None
    """Where the subproblem ran off to, if it had no minimum. The iterate then stays put."""


class _Step(NamedTuple):
    """What one iteration is given."""

    number: int
    subproblem: AugmentedLagrangian
    safeguarded: Vector
    penalty: float
    tolerance: float


@dataclass(frozen=True)
class Salm:
    relaxation: Reformulation
    settings: Settings
    nlp: NlpSolver
    clock: Clock
    columns: Indices
    """The working set. The other variables are zero."""
    keep_rows: bool = False
    """Leave the general constraints to the NLP solver."""
    nlp_iterations: int = 0
    """If given, a subproblem gets so many, and the solver's own test takes the place of (14)."""

    def iterates(self, x: Vector, y: Vector | None = None) -> Iterator[Iterate]:
        """Steps 1 to 5, until the iterate is feasible and either stationary or settled."""
        relaxation, settings = self.relaxation, self.settings
        rng = np.random.default_rng(settings.seed)
        subproblem = AugmentedLagrangian(relaxation, self.columns, self.keep_rows)
        safeguards = relaxation.safeguards(settings)
        safeguarded = relaxation.first_multipliers(settings)
        y = relaxation.consistent_y(x) if y is None else y
        restricted = relaxation.problem.restrict(self.columns)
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
        """ALGENCAN's rule without |f|, which a constant would change, and a gentler start."""
        relaxation = self.relaxation
        values = relaxation.constraints(x, y, relaxation.problem.functions.at(x).values[1:])
        violations = np.nan_to_num(values - np.clip(values, relaxation.lower, relaxation.upper))
        violations[relaxation.general] *= not self.keep_rows
        return max(
            _FIRST_PENALTY / max(1.0, float(violations @ violations) / 2), _LEAST_FIRST_PENALTY
        )

    def _minimise(self, step: _Step, x: Vector, y: Vector, rng: np.random.Generator) -> Iterate:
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
        """Some solvers drop the point that they ran off to. Within a wide box they report it."""
        if np.abs(far).max(initial=0.0) < 1 / RESOLUTION:
            boxed = copy.copy(subproblem)
            boxed.lower = np.maximum(subproblem.lower, far - 1 / np.sqrt(RESOLUTION))
            boxed.upper = np.minimum(subproblem.upper, far + 1 / np.sqrt(RESOLUTION))
            far = self.nlp.solve(boxed, far, asked, self.clock).x
        return subproblem.unpack(far)[0]

    def _update(self, step: _Step, x: Vector, y: Vector, of_rows: Vector) -> Iterate:
        number, subproblem, safeguarded, penalty, _ = step
        kept = of_rows if self.keep_rows else None
        found = updated(self.relaxation, x, y, safeguarded, penalty, subproblem.columns, kept)
        return found._replace(number=number)

    def is_feasible(self, iterate: Iterate) -> bool:
        return iterate.infeasibility <= self.settings.feasibility_tolerance

    def _is_final(self, iterate: Iterate, previous_x: Vector) -> bool:
        tolerance = self.settings.optimality_tolerance
        settled = np.abs(iterate.x - previous_x).max(initial=0.0) <= np.sqrt(tolerance)
        if iterate.ray is not None:
            return iterate.number >= _MOST_RAYS or self.clock.expired()
        if self.is_feasible(iterate) and (iterate.residual <= tolerance or settled):
            return True
        is_swamped = iterate.infeasibility <= RESOLUTION and iterate.residual > _SWAMPED * tolerance
        hopeless = is_swamped or not np.isfinite(iterate.infeasibility)
        return hopeless or iterate.penalty >= _LARGEST_PENALTY or self.clock.expired()


def updated(
    relaxation: Reformulation,
    x: Vector,
    y: Vector,
    safeguarded: Vector,
    penalty: float,
    columns: Indices,
    of_kept_rows: Vector | None,
) -> Iterate:
    """Step 3 at this point, with the measures of (14) over the working set, and of (18)."""
    point = relaxation.problem.functions.at(x)
    values = relaxation.constraints(x, y, point.values[1:])
    shifted = values + safeguarded / penalty
    nearest = np.clip(shifted, relaxation.lower, relaxation.upper)
    multipliers = penalty * (shifted - nearest)  # (15)-(17)
    if of_kept_rows is not None:
        general = relaxation.general
        multipliers[general] = of_kept_rows[general]
        nearest[general] = np.clip(values, relaxation.lower, relaxation.upper)[general]
    # For an inequality g <= 0 this difference is -min(-g, lambda / rho), as in Step 4.
    infeasibility = relaxation.largest_block_norm(values - nearest)
    in_x, in_y = relaxation.gradient(x, y, point.jacobian, multipliers)
    projected = (x - relaxation.problem.clip(x - in_x))[columns]
    entries = np.unique(relaxation.owners[np.isin(relaxation.members, columns)])
    residual = float(np.linalg.norm(np.r_[projected, in_y[entries]]))
    return Iterate(1, x, y, multipliers, penalty, point.values[0], infeasibility, residual)


def _tightening(tolerance: float) -> list[Tolerance]:
    """Ipopt's test uses other norms than (14), so it may have to be asked for more.

    At a degenerate bound, the error is the root of the complementarity.
    """
    asked = [max(tolerance * factor, 10 * ROUNDING) for factor in _TIGHTENINGS]
    return [Tolerance(error, max(error**2, 10 * ACCURACY**2)) for error in asked]


_PENALTY = 1.0


def iteration_at(
    problem: Problem, settings: Settings, x: Vector, of_rows: Vector | None
) -> Iterate:
    """The integers and sets stay as they are."""
    relaxation = Reformulation(problem)
    members, owners = relaxation.members, relaxation.owners
    y, multipliers = relaxation.consistent_y(x), np.zeros(len(relaxation.lower))
    if of_rows is not None:
        multipliers[relaxation.general] = of_rows
    slopes = np.r_[1.0, multipliers[relaxation.general]] @ problem.functions.at(x).jacobian
    columns, slopes = (
        np.flatnonzero(~problem.is_discrete & np.isfinite(slopes)),
        finite_part(slopes),
    )
    # An entry on its magnitude leans on that, and gamma cancels what this adds to the slope in y.
    values = x[members]
    rates = relaxation.floor_slopes + 2 * relaxation.floor_curvatures * values
    is_on_floor = (y == 0) & np.isclose(problem.entries.sizes(x), relaxation.magnitudes, atol=0.0)
    pressure = totals(owners, slopes[members] * rates, len(y))
    floors = np.maximum(quotient(pressure, totals(owners, rates**2, len(y))), 0.0) * is_on_floor
    squares = totals(owners, values**2, len(y))
    leaning = quotient(floors * relaxation.magnitudes, squares)[owners] * values
    # The zero entries that hold a variable share its slope.
    holding = quotient(-slopes, totals(members, y[owners], problem.size))[members] * y[owners]
    multipliers[relaxation.floors], multipliers[relaxation.pairs] = floors, leaning + holding
    return updated(relaxation, x, y, multipliers, settings.rho_0 or _PENALTY, columns, None)
