"""Two bounds for ``min f(x) = c'x - w log det M(x)``, where tangents give a weak one or none.

*Gains.* If each ``A[j]`` of ``M`` is semidefinite and ``c`` is zero, then ``log det`` increases and
is submodular. Let ``b`` hold the entries that are on at their upper bounds ``u``. Opening entry
``j``, of rank ``r``, then gains at most ::

    r log(1 + u[j] <inv(M(b)), A[j]> / r)

whatever else is opened. That is nearly exact while few entries are left to choose.

*Self-concordance.* With the Newton decrement ``d < 1`` of ``f / w`` at ``x``, any point at the
distance ``t`` from ``x``, in the norm of that Hessian, has at least the value ::

    f(x) + w (t - log(1 + t) - d t)

(Nesterov, 2018, section 5.1). That needs no bounds on the variables.
"""

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.definite import inverse_factor
from pyomo_cc.numerics.matrices import Vector, dense
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.definiteness import AffineMatrix
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain
from pyomo_cc.relaxations.node_by_node import Certificate
from pyomo_cc.relaxations.perspective.certificate import Certifier
from pyomo_cc.relaxations.perspective.minorants import Minorant

_MOST_STEPS = 50
# With a Newton decrement below this, a full step stays in the domain and converges quadratically.
_NEAR = 0.25


class LogDetBounds:
    """Bounds nodes by the two formulas above. Both ignore the rows, and so hold with any."""

    def __init__(
        self, problem: Problem, matrix: AffineMatrix, indicators: Indicators, work: Work
    ) -> None:
        self._functions, self._matrix, self._work = problem.functions, matrix, work
        self._indicators, self._certifier = indicators, Certifier(indicators)
        self._costs = dense(problem.functions.linear[:1])[0]

    def by_gains(self, domain: Domain) -> tuple[Certificate, Vector] | None:
        """Return the bound, and a point from which to branch on the largest gain, if it applies."""
        matrix, upper = self._matrix, domain.upper
        if not matrix.is_increasing or self._costs.any() or upper.max() == np.inf:
            return None
        is_open = domain.states[self._indicators.owner] == OPEN
        base, room = np.where(is_open, 0.0, upper), is_open * np.maximum(upper, 0.0)
        self._work.add(cost.TYPICAL_NODE / 2 + matrix.pencil.slopes.size / 500)
        point = self._functions.at(base)
        if not np.isfinite(point.values[0]):
            return None
        ranks = np.maximum(matrix.ranks[:-1], 1.0)
        slopes = np.abs(matrix.pencil.derivative(matrix.name, 1, base))
        gains = -matrix.weight * ranks * np.log1p(room * slopes / ranks)
        slopes, size = -gains / np.where(room > 0, room, 1.0), point.term_sizes[0]
        # Each gain is rounded as the value is, and relatively so.
        terms = np.abs(slopes) * (1 + size / -matrix.weight)
        minorant = Minorant(base, point.values[0], slopes, 0 * base, size, terms)
        found = self._certifier.minimise(minorant, domain, np.zeros(len(domain.kappa)))
        shares = gains / (gains.max() or 1.0)
        return found, base + room * np.where(shares == 1, 1 / 2, shares / len(base))

    def by_self_concordance(self, domain: Domain, x: Vector) -> tuple[Certificate, Vector] | None:
        """Minimise over all variables that are not fixed, from ``x``, with no bounds on them.

        Return the bound and the minimiser, or None if Newton's method finds none.
        """
        name, weight, pencil = self._matrix.name, -self._matrix.weight, self._matrix.pencil
        free = np.flatnonzero(domain.lower < domain.upper)
        if not 0 < len(free) <= len(pencil.constant) * (len(pencil.constant) + 1) / 2:
            return None
        local = type(pencil)(pencil.at(x), pencil.slopes[free])
        moved, before = np.zeros(len(free)), np.inf
        for _ in range(_MOST_STEPS):
            self._work.add(6 * cost.SMALL_STEP + len(free) * local.slopes.size / 5000)
            if (factor := inverse_factor(-local.derivative(name, 2, moved))) is None:
                return None
            residual = factor @ (self._costs[free] / weight - local.derivative(name, 1, moved))
            decrement = float(np.linalg.norm(residual))
            if decrement**2 < ACCURACY or before <= decrement < _NEAR:
                break
            moved -= residual @ factor / (1 + decrement * (decrement > _NEAR))
            before = decrement
        else:
            return None
        x = x.copy()
        x[free] += moved
        point, spreads = self._functions.at(x), np.linalg.norm(factor, axis=0)
        terms = float(point.term_sizes[0])
        # The Hessian's rounding grows with its condition, and so does that of the decrement.
        doubt = ERROR * (terms / weight + spreads**2 @ -local.derivative(name, 2, moved).diagonal())
        if not (decrement := decrement + doubt) < 2 * _NEAR:
            return None
        distances = np.full(len(x) + 1, decrement / (1 - decrement))
        distances[free] = np.maximum(np.abs(x[free]) / spreads * (1 - doubt), distances[-1])
        rises = weight * (distances - np.log1p(distances) - decrement * distances)
        gains, bound = rises[:-1] - rises[-1], point.values[0] + rises[-1] - ERROR * terms
        duals, surplus = np.zeros(len(domain.kappa)), self._indicators.largest(gains)
        return Certificate(float(bound), duals, surplus, gains, x, terms), x
