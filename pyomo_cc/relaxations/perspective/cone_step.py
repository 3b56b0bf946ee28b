"""One Newton step on the perspective relaxation of a node, as a sparse cone program.

Each square ``d x^2`` that was split off a function becomes ``d t`` while its indicator is open ::

    t z >= x^2,    l z <= x <= u z,    0 <= z <= 1,    needs <= counting @ z <= remaining

The rest of the Lagrangian enters to second order and the rows to first, so that one step solves
the relaxation of a quadratic program. So it does with `Norms`, each of which becomes a cone.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, totals, triplets
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import MATRIX_ASSEMBLY, Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain, Propagator
from pyomo_cc.relaxations.perspective.dense_step import NodeIterate, NodeStep
from pyomo_cc.relaxations.perspective.expansion import Expansion
from pyomo_cc.relaxations.perspective.norms import Norms
from pyomo_cc.relaxations.perspective.splitting import Split
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.conic import solve_conic

# A value from the interior-point solver that is this near to zero or to a bound is moved there.
_NEAR = RESOLUTION / 10


class _Rows:
    """A sparse matrix and its sides, which grow by blocks of rows."""

    def __init__(self) -> None:
        self.entries: list[tuple[Indices, Indices, Vector]] = []
        self.sides: list[Vector] = []
        self.count = 0

    def add(self, lower: Vector, upper: Vector | float, *terms: tuple) -> None:
        """Append a block of rows with these sides.

        A term is ``(rows within the block, columns, values)``, or ``(columns, values)`` for one
        cell in each row.
        """
        for term in terms:
            rows, columns, values = term if len(term) > 2 else (np.arange(len(lower)), *term)
            self.entries.append((self.count + rows, columns, np.broadcast_to(values, len(rows))))
        self.sides.append(np.array(np.broadcast_arrays(lower, upper)))
        self.count += len(lower)

    def matrix(self, width: int) -> sp.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(self.count, width))


class ConeStep:
    """Takes Newton steps with a sparse conic solver, which pays on large working sets."""

    def __init__(self, problem: Problem, propagator: Propagator, clock: Clock, work: Work) -> None:
        self._problem, self._propagator, self._clock, self._work = problem, propagator, clock, work
        self._counting = sp.csc_array(propagator.indicators.counting)

    def step(
        self,
        point: Expansion,
        domain: Domain,
        split: Split,
        iterate: NodeIterate,
        norms: Norms | None,
    ) -> NodeStep | None:
        """Return the step over the iterate's working set, or None if the cone program has no
        solution.

        The unknowns are the changes in ``x``, then ``z``, ``t`` and the norms, and last, if the
        objective has no weight, the violations of the rows. ``point`` must not include the norms.
        """
        problem, indicators, working = self._problem, self._propagator.indicators, iterate.working
        weights, x, size = iterate.weights, point.x[working], len(working)
        is_open = domain.states[indicators.owner[working]] == OPEN
        opened, z_of = np.unique(indicators.owner[working[is_open]], return_inverse=True)
        z, squares = np.zeros(size, dtype=np.intp), split.diagonals[:, working] * is_open
        z[is_open], curved = size + z_of, np.flatnonzero(squares.any(axis=0))
        t, rows = size + len(opened) + np.arange(len(curved)), _Rows()

        values, (at, among, amounts) = point.values.copy(), triplets(squares[:, curved])
        values[split.rows] -= squares @ (x * x)
        rows.add(
            np.r_[-np.inf, problem.row_lower] - values,
            np.r_[np.inf, problem.row_upper] - values,
            triplets(point.jacobian[:, working]),
            (split.rows[at], curved[among], -2 * amounts * x[curved[among]]),
            (split.rows[at], t[among], amounts),
        )
        limits = self._add_counts(rows, domain, point.x, working, opened)
        width, sizes = size + len(opened) + len(curved), [3] * len(curved)
        if norms:
            heights = width + np.arange(len(norms.rows))
            rows.entries.append((norms.rows, heights, norms.weights))
            width, sizes = width + len(heights), sizes + norms.sizes.tolist()
        soft, misses = rows.count, np.arange(0 if weights[0] else rows.count - 1)
        rows.entries.append((1 + misses, width + misses, -np.ones(len(misses))))
        width += len(misses)

        lower, upper = (
            np.where(is_open, *(bounds[working] for bounds in pair))
            for pair in ((domain.on_lower, domain.lower), (domain.on_upper, domain.upper))
        )
        for sign, ends in ((1.0, lower), (-1.0, -upper)):
            k = np.flatnonzero(ends > -1 / RESOLUTION)
            sides = ends[k] * ~is_open[k] - sign * x[k]
            rows.add(sides, np.inf, (k, sign), (z[k], -ends[k] * is_open[k]))
        rows.add(np.zeros(len(opened)), 1.0, (size + np.arange(len(opened)), 1.0))
        # Where both signs are allowed, a magnitude shows only in the square.
        floors = indicators.owned_floor[working[curved]]
        k = np.flatnonzero(floors * (lower * upper < 0)[curved])
        rows.add(np.zeros(len(k)), np.inf, (t[k], 1.0), (z[curved[k]], -(floors[k] ** 2)))
        offsets, first = np.outer(x[curved], [0.0, 0.0, 2.0]).ravel(), 3 * np.arange(len(curved))
        cone = (0, t, 1.0), (0, z[curved], 1.0), (1, t, 1.0), (1, z[curved], -1.0), (2, curved, 2.0)
        rows.add(offsets, offsets, *((first + row, *term) for row, *term in cone))
        if norms:
            offsets, first = (
                norms.matrix @ point.x + norms.offsets,
                norms.sizes.cumsum() - norms.sizes,
            )
            rows.add(offsets, offsets, (first, heights, 1.0), triplets(norms.matrix[:, working]))

        hessian = sp.coo_array(finite_part(point.hessian(weights, working)))
        diagonal = np.r_[-2 * weights[split.rows] @ squares, np.zeros(width - size)]
        diagonal[width - len(misses) :] = 1.0
        rest = sp.coo_array((hessian.data, (hessian.row, hessian.col)), (width, width))
        matrix, sides = rows.matrix(width), np.hstack(rows.sides)
        costs = weights[0] * matrix[[0]].toarray()[0]
        result = solve_conic(
            rest + sp.diags(diagonal), costs, matrix, (sides[0], sides[1]), sizes, self._clock
        )
        self._work.add(result.work + MATRIX_ASSEMBLY)
        if (
            result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            or not np.isfinite(result.x).all()
        ):
            return None
        moved = x + result.x[:size]
        for ends in (lower, upper, 0 * x):
            moved = np.where(
                np.abs(moved - ends) <= _NEAR * np.maximum(np.abs(moved), 1), ends, moved
            )
        after, missed = point.x.copy(), result.x[width - len(misses) :]
        after[working], bending = moved, float((moved - x) @ (hessian.tocsr() @ (moved - x)))
        decrease = bending + float(missed @ missed)
        return NodeStep(
            after,
            np.r_[weights[0], result.multipliers[1 : len(weights)]],
            totals(limits, result.multipliers[len(weights) : soft], len(iterate.duals)),
            values[0] + result.objective if weights[0] else decrease,
            decrease,
            bending,
            result.multipliers[-len(norms.offsets) :] if norms else None,
        )

    def _add_counts(
        self, rows: _Rows, domain: Domain, x: Vector, working: Indices, opened: Indices
    ) -> Indices:
        """Add the limits as rows, and return the limit of each row. A variable kappa adds a second
        row.
        """
        entries, counting = self._problem.entries, self._counting
        # An indicator outside the working set can be on at no cost, unless that moves it off zero.
        is_free = (domain.states == OPEN) & ~self._propagator.is_semicontinuous
        is_free[opened] = False
        needs = domain.needs - counting @ is_free
        plain = np.flatnonzero(domain.binding | (needs > 0))
        variable, positions = (entries.count_columns[:, None] == working).nonzero()
        limits = np.r_[plain, entries.variable[variable]]
        taken = (domain.kappa - domain.remaining)[entries.variable[variable]]
        row, column, counted = triplets(counting[:, opened].tocsr()[limits])
        rows.add(
            np.r_[np.where(needs > 0, needs, -np.inf)[plain], np.full(len(variable), -np.inf)],
            np.r_[domain.remaining[plain], x[working[positions]] - taken],
            (row, len(working) + column, counted),
            (len(plain) + np.arange(len(variable)), positions, -1.0),
        )
        return limits
