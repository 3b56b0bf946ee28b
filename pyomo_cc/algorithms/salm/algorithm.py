"""Algorithm 5.1 of Pang, Xue and Xu: the safeguarded augmented Lagrangian method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.salm.lagrangian import AugmentedLagrangian
from pyomo_cc.algorithms.salm.relaxation import Relaxation
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.subsolvers.base import NlpSolver, Status, Tolerance
from pyomo_cc.subsolvers.smooth import regular_start

# Past this penalty the subproblems are too ill-conditioned to bring any progress.
_LARGEST_PENALTY = 1e13


class Iterate(NamedTuple):
    number: int
    x: Vector
    y: Vector
    multipliers: Vector
    """From (15)-(17), before safeguarding, in the order of the Relaxation."""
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


@dataclass
class Salm:
    relaxation: Relaxation
    settings: Settings
    nlp: NlpSolver
    clock: Clock
    columns: Indices
    """The working set."""
    price: Callable[[Iterate, Indices], Indices] | None = None
    """Given an iterate and the working set, the next working set."""
    keep_rows: bool = False
    """Leave the general constraints to the NLP solver, and trust its own test in place of (14)."""

    def iterates(self, x: Vector) -> Iterator[Iterate]:
        """Steps 1 to 5, until the iterate is feasible and either stationary or settled."""
        relaxation, settings = self.relaxation, self.settings
        self._rng = np.random.default_rng(settings.seed)
        self._subproblem = AugmentedLagrangian(relaxation, self.columns, self.keep_rows)
        safeguards = relaxation.safeguards(settings)
        safeguarded = relaxation.first_multipliers(settings)
        y = relaxation.consistent_y(x)
        x = self._regular(x)
        penalty = settings.rho_0 or self._first_penalty(x, y)
        tolerance, previous = settings.epsilon_0, np.inf

        for number in range(1, settings.max_iterations + 1):
            tolerance = max(tolerance, settings.optimality_tolerance)
            iterate = self._minimise(number, x, y, safeguarded, penalty, tolerance)  # Steps 2, 3
            yield iterate
            if self._is_final(iterate, x):
                return
            if previous < settings.tau * iterate.infeasibility or iterate.ray is not None:  # Step 4
                penalty *= settings.sigma
            safeguarded = np.clip(iterate.multipliers, *safeguards)  # Step 5
            x, y, previous = iterate.x, iterate.y, iterate.infeasibility
            tolerance *= settings.epsilon_ratio
            if self.price and len(wider := self.price(iterate, self.columns)) > len(self.columns):
                self.columns = wider
                self._subproblem = AugmentedLagrangian(relaxation, wider, self.keep_rows)
                x = self._regular(x)

    def _regular(self, x: Vector) -> Vector:
        start = np.zeros(len(x))
        restricted = self.relaxation.problem.restrict(self.columns)
        start[self.columns] = regular_start(restricted, x[self.columns])
        return start

    def _first_penalty(self, x: Vector, y: Vector) -> float:
        """ALGENCAN's rule without |f|, which a constant would change, and a gentler start."""
        relaxation = self.relaxation
        values = relaxation.constraints(x, y, relaxation.problem.functions.at(x).values[1:])
        violations = np.nan_to_num(values - np.clip(values, relaxation.lower, relaxation.upper))
        violations[relaxation.general] *= not self.keep_rows
        return float(np.clip(0.1 / max(1.0, float(violations @ violations) / 2), 1e-8, 1e8))

    def _minimise(
        self,
        number: int,
        x: Vector,
        y: Vector,
        safeguarded: Vector,
        penalty: float,
        tolerance: float,
    ) -> Iterate:
        subproblem = self._subproblem
        subproblem.set_parameters(safeguarded, penalty)
        # On a symmetric problem Newton's method would keep the symmetry, and end in a saddle.
        undecided = (y > 0.02) & (y < 0.98)
        v = subproblem.pack(x, y + 0.01 * undecided * self._rng.uniform(-1, 1, len(y)))
        work, once = 0.0, [Tolerance(tolerance, tolerance / 100)]
        for asked in once if self.keep_rows else _tightening(tolerance):
            result = self.nlp.solve(subproblem, v, asked, self.clock)
            work += result.work
            if result.status is Status.UNBOUNDED or not np.abs(result.x).max(initial=0.0) < 1e12:
                stayed = self._update(number, x, y, safeguarded, penalty, result.multipliers)
                ray = subproblem.unpack(result.x)[0]
                return stayed._replace(multipliers=safeguarded, work=work, ray=ray)
            point = subproblem.unpack(result.x)
            iterate = self._update(number, *point, safeguarded, penalty, result.multipliers)
            if iterate.residual <= tolerance or result.status is not Status.SOLVED:
                break
            v = result.x
        return iterate._replace(work=work)

    def _update(
        self,
        number: int,
        x: Vector,
        y: Vector,
        safeguarded: Vector,
        penalty: float,
        of_rows: Vector,
    ) -> Iterate:
        relaxation = self.relaxation
        point = relaxation.problem.functions.at(x)
        values = relaxation.constraints(x, y, point.values[1:])
        shifted = values + safeguarded / penalty
        nearest = np.clip(shifted, relaxation.lower, relaxation.upper)
        multipliers = penalty * (shifted - nearest)  # (15)-(17)
        if self.keep_rows:
            general = relaxation.general
            multipliers[general] = of_rows[general]
            nearest[general] = np.clip(values, relaxation.lower, relaxation.upper)[general]
        # For an inequality g <= 0 this difference is -min(-g, lambda / rho), as in Step 4.
        infeasibility = relaxation.largest_block_norm(values - nearest)
        in_x, in_y = relaxation.gradient(x, y, point.jacobian, multipliers)
        projected = (x - relaxation.problem.clip(x - in_x))[self.columns]
        residual = float(np.linalg.norm(np.r_[projected, in_y[self._subproblem.entries]]))
        return Iterate(number, x, y, multipliers, penalty, point.values[0], infeasibility, residual)

    def is_feasible(self, iterate: Iterate) -> bool:
        return iterate.infeasibility <= self.settings.feasibility_tolerance

    def _is_final(self, iterate: Iterate, previous_x: Vector) -> bool:
        tolerance = self.settings.optimality_tolerance
        settled = np.abs(iterate.x - previous_x).max(initial=0.0) <= np.sqrt(tolerance)
        if iterate.ray is not None:
            return iterate.number >= 4 or self.clock.expired()
        if self.is_feasible(iterate) and (iterate.residual <= tolerance or settled):
            return True
        hopeless = not np.isfinite(iterate.infeasibility)
        return hopeless or iterate.penalty >= _LARGEST_PENALTY or self.clock.expired()


def _tightening(tolerance: float) -> list[Tolerance]:
    """Ipopt's test uses other norms than (14), so it may have to be asked for more.

    At a degenerate bound, the error is the root of the complementarity.
    """
    asked = [max(tolerance * factor, 1e-13) for factor in (0.1, 1e-3)]
    return [Tolerance(error, max(error**2, 1e-19)) for error in asked]
