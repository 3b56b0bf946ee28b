"""Bounds the nodes of a sparse eigenproblem, such as a principal component or a discriminant ::

    min  x'Ax / x'Bx    s.t.    count of nonzero entries <= kappa

No support of a node is below the level ``t`` if ``M = A - t B`` is semidefinite on each of them.
Let ``C`` be the Schur complement of ``M`` on the entries that are on, scaled to a unit diagonal.
With room for ``r`` more entries, that holds if ``C`` is definite. By Gershgorin's theorem, it also
holds if in each row the ``r - 1`` largest other magnitudes sum to at most one.

The rows with the largest sums are taken out until the rest passes. The ``i``-th child has the
``i``-th of them on, and the earlier ones off.
Of the other constraints only signs are used. A cell of ``M`` that they keep from lowering ``x'Mx``
can be dropped. And a support whose eigenvector breaks them has its optimum on a smaller support,
which belongs to another node, since the ratio has no other local minimum.
"""

import numpy as np
import scipy.linalg

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Vector, dense, totals
from pyomo_cc.numerics.tolerances import ACCURACY, EPSILON
from pyomo_cc.numerics.work import WORK_PER_SECOND, Work
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.indicators import Support
from pyomo_cc.problem.propagator import OFF, ON, OPEN, Decisions, Domain
from pyomo_cc.supports.eigenproblem import FitAsRatio, definite_rows
from pyomo_cc.tree.goal import Goal
from pyomo_cc.tree.tree import Node, Structure, Successors

# The steps of the bisection that raises the bound of a node which stays open.
_BISECTIONS = 4
# Descents get the first amount of work at once, half the tree's work until they have had the second
# amount, and then this share of it.
_FIRST_WORK, _EARLY_WORK, _SHARE = 0.02 * WORK_PER_SECOND, 0.4 * WORK_PER_SECOND, 0.1
# A descent ends when so many of the most promising exchanges all fail.
_TRIES = 3


class EigenvalueRelaxation:
    """The `Relaxation` of an `Eigenproblem`. It also searches for supports, by exchanges."""

    name, batch_size, needs_dives = "eigenvalues", 1, True

    def __init__(self, structure: Structure, work: Work) -> None:
        assert structure.eigenproblem
        self._eigenproblem, self._propagator = structure.eigenproblem, structure.propagator
        self._classes, self._work = structure.run.classes, work
        self._counting, self._owner = dense(self._classes.counting), self._classes.owner
        used = np.flatnonzero(self._eigenproblem.is_used)
        self._columns = used[np.argsort(self._owner[used], kind="stable")]
        rng = np.random.default_rng(structure.run.settings.seed)
        self._seeds = rng.permutation(len(self._classes)).tolist()
        lower, upper = structure.problem.lower, structure.problem.upper
        self._signs = 1.0 * (lower >= 0) - (upper <= 0)
        self._can_shrink = bool(
            structure.problem.counted[used].all()
            and not (self._classes.has_groups or self._classes.at_least.any())
            and not (structure.problem.has_discrete or isinstance(self._eigenproblem, FitAsRatio))
            and ((self._propagator.lower <= 0) & (self._propagator.upper >= 0)).all()
        )
        """Whether the tree holds each subset of a support, and bounds it by its signs alone."""
        self._visited: set[Support] = set()
        self._search_work, self._least_found = 0.0, np.inf

    def root(self, bound: float) -> Node:
        """Return the node that holds every feasible point, with this known bound."""
        return Node(bound, self._propagator.root, self.name, np.zeros(0))

    def constants(self) -> list[object]:
        """Return nothing, as there are no warm starts."""
        return []

    def expand(self, nodes: list[Node], goal: Goal, work_limit: float) -> Successors:
        """Close as much of the node as the test allows, and return children for the rest."""
        (node,), eigenproblem = nodes, self._eigenproblem
        self._search(goal)
        self._work.add(cost.node(len(self._owner)))
        if (domain := self._propagator.domain(node.decisions)) is None:
            return Successors([], [], is_infeasible=True)
        # Once a support is closed below the cutoff, nothing is gained by a higher bound elsewhere.
        bound, target = node.bound, min(goal.cutoff, goal.closed.bound)
        columns = self._columns[((domain.lower != 0) | (domain.upper != 0))[self._columns]]
        is_open = domain.states[self._owner[columns]] == OPEN
        part = columns[~is_open], columns[is_open], self._room(domain, columns[is_open])
        level = eigenproblem.level(target)
        chain = [] if bound >= target else self._failing(level, *part)
        if chain is None:
            bound, children = self._by_eigenvector(domain, columns, bound, goal)
            if len(children) == 1:
                return Successors([], [(bound, children[0])])
        else:
            goal.close(max(bound, target))
            children = [Decisions(domain.states.copy()) for _ in chain]
            for position, child in enumerate(children):
                child.states[chain[:position]], child.states[chain[position]] = OFF, ON
            if chain and bound == -np.inf:
                bound = self._certified(columns)[0]
        if len(children) > 1 and np.isfinite([bound, level]).all():
            low = eigenproblem.level(bound)
            for _ in range(_BISECTIONS * (1 + (node.bound == -np.inf))):
                if self._failing(middle := (low + level) / 2, *part, most=0) == []:
                    low, bound = middle, max(bound, eigenproblem.value(middle))
                else:
                    level = middle
        return Successors([node._replace(bound=bound, decisions=d) for d in children[::-1]], [])

    def _room(self, domain: Domain, columns: Indices) -> int:
        """Return an upper bound on how many of the owners of these columns can be on together."""
        counts = self._counting[:, np.unique(self._owner[columns])] > 0
        in_all = np.minimum(domain.remaining, counts.sum(axis=1)).sum()
        return int(min([in_all, *domain.remaining[counts.all(axis=1)]]))

    def _failing(
        self, level: float, on: Indices, free: Indices, room: int, most: float = np.inf
    ) -> list[int] | None:
        """Return open indicators, of which each support below the level must have one.

        Return None if the columns that are on may be below the level by themselves. The list is
        cut short, and then says nothing, once it is longer than ``most``.
        """
        if not (np.isfinite(level) and len(free)):
            return None
        matrix = self._eigenproblem.shifted(level, columns := np.r_[on, free])
        chain = self._chain(matrix, free, room, most)
        if chain != [] and (signs := self._signs[columns]).any():
            matrix[(np.outer(signs, signs) * matrix > 0) & (columns != columns[:, None])] = 0.0
            other = self._chain(matrix, free, room, most)
            return (
                other if chain is None or (other is not None and len(other) < len(chain)) else chain
            )
        return chain

    def _chain(self, matrix: Vector, free: Indices, room: int, most: float) -> list[int] | None:
        """Return the result of `_failing` for this matrix, whose last columns are the open ones."""
        count = len(matrix) - len(free)
        self._work.add(2 * cost.pairs(1, len(matrix)) + cost.dense_solve(len(matrix)))
        schur = matrix[count:, count:]
        if count:
            factor, failed = scipy.linalg.lapack.dpotrf(matrix[:count, :count], lower=True)
            if failed:
                return None
            solved = scipy.linalg.blas.dtrsm(1.0, factor, matrix[:count, count:], lower=True)
            schur = schur - solved.T @ solved
        owners, firsts, places = np.unique(
            self._owner[free], return_index=True, return_inverse=True
        )
        is_positive = schur.diagonal() > 0
        scales = is_positive / np.sqrt(np.where(is_positive, schur.diagonal(), 1.0))
        sizes = np.abs(schur) * scales * scales[:, None]
        np.fill_diagonal(sizes, np.where(is_positive, 0.0, np.inf))
        if len(owners) < len(free):  # a group stands for the worst of its rows
            sizes = np.maximum.reduceat(np.add.reduceat(sizes, firsts, axis=1), firsts, axis=0)
        if not (chain := _until_dominant(sizes, room, most)):
            return []
        self._work.add(len(chain) * (cost.SMALL_STEP + room * len(sizes) / 50))
        # With the last of the chain first, one factorisation shows how many of them can stay.
        ranks = np.zeros(len(owners), dtype=np.intp)
        ranks[chain] = np.arange(len(chain), 0, -1)
        order = np.argsort(ranks[places], kind="stable")
        if (passed := definite_rows(schur[order][:, order])) == len(free):
            return []
        return owners[chain[: len(chain) + 1 - ranks[places[order[passed]]]]].tolist()

    def _certified(self, columns: Indices) -> tuple[float, float, float, Vector]:
        """Return a bound over these columns, the eigenvalue, its likely error, and its vector."""
        eigenproblem = self._eigenproblem
        level, x = eigenproblem.least(columns, self._work)
        if not len(columns):
            return eigenproblem.value(level), level, 0.0, x
        step = 2 * abs(float(x[columns] @ eigenproblem.shifted(level, columns) @ x[columns]))
        step += EPSILON**2
        for lower in level - step * 16.0 ** np.arange(6):
            if definite_rows(eigenproblem.shifted(lower, columns)) == len(columns):
                return eigenproblem.value(lower), level, step, x
        return -np.inf, level, step, x

    def _by_eigenvector(
        self, domain: Domain, columns: Indices, bound: float, goal: Goal
    ) -> tuple[float, list[Decisions]]:
        """Bound a node by the eigenvalue of all its columns, and branch on the largest entry.

        Return the bound and the children, or the node alone if it is a support that stays open.
        """
        certified, level, step, x = self._certified(columns)
        bound, is_open = max(bound, certified), domain.states == OPEN
        if (
            bound < goal.cutoff
            and not is_open.any()
            and self._breaks_signs(columns, level, step, x)
        ):
            return bound, []
        if goal.resolve_support(domain.decisions, bound, self._eigenproblem.value(level), x):
            return bound, []
        if not (
            sizes := self._classes.largest(np.isin(np.arange(len(x)), columns)) * is_open
        ).any():
            return bound, [domain.decisions]
        entry = int((sizes * (1 + self._classes.largest(x))).argmax())
        changes = (BoundChange(entry, state, state, Changed.INDICATOR) for state in (1, 0))
        return bound, [domain.decisions.after(change) for change in changes]

    def _breaks_signs(self, columns: Indices, level: float, step: float, x: Vector) -> bool:
        """Return whether the exact eigenvector near ``x`` has a wrong sign, and may be passed over.

        If no vector with a zero in a place is nearly as good as ``x``, the sign there is certain.
        """
        signed, eigenproblem = (self._signs * x)[columns], self._eigenproblem
        if not (self._can_shrink and signed.min(initial=0.0) < 0 < signed.max(initial=0.0)):
            return False
        level += 2 * step
        faces = (np.delete(columns, place) for place in (signed.argmin(), signed.argmax()))
        return all(definite_rows(eigenproblem.shifted(level, face)) == len(face) for face in faces)

    def _search(self, goal: Goal) -> None:
        """Descend from one entry after another, for as long as the search's share of work lasts."""
        spent = self._work.spent
        allowed = _FIRST_WORK + min(spent / 2, _EARLY_WORK) + _SHARE * spent
        while self._seeds and self._search_work < allowed and not goal.run.clock.expired():
            level, x = self._descend(self._classes.fill([self._seeds.pop()]))
            if (value := self._eigenproblem.value(level)) < goal.objective - goal.resolution:
                goal.heuristics.solve_support(x)
            self._least_found = min(self._least_found, value)
            self._search_work, spent = (
                self._search_work + self._work.spent - spent,
                self._work.spent,
            )
            best = goal.run.incumbent
            goal.needs_search = not best.reaches(self._least_found + goal.resolution)

    def _descend(self, support: Support) -> tuple[float, Vector]:
        """Add and exchange entries while that lowers the eigenvalue. Return it, and its vector.

        A move is ranked by the eigenvalue in the plane of the new variable and the present vector,
        without the entry that leaves.
        """
        classes, eigenproblem = self._classes, self._eigenproblem
        a, b = eigenproblem.a.matrix, eigenproblem.b.matrix
        level, x = eigenproblem.least(classes.free_columns(support), self._work)
        while support not in self._visited:
            self._visited.add(support)
            columns, leaving = (
                classes.free_columns(support),
                [-2, *sorted(support - classes.forced)],
            )
            kept = x[columns] * (classes.class_of[columns] != np.c_[leaving])
            ax, bx = kept @ a[columns], kept @ b[columns]
            xax, xbx = ((kept * part[:, columns]).sum(axis=1)[:, None] for part in (ax, bx))
            square, mean = xbx * b.diagonal() - bx**2, (xax * b.diagonal() + xbx * a.diagonal()) / 2
            mean -= ax * bx
            roots = (
                mean - np.sqrt(np.abs(mean**2 - square * (xax * a.diagonal() - ax**2)))
            ) / square
            gains = np.nan_to_num(xax / xbx - roots, nan=0.0, posinf=0.0, neginf=0.0)
            gains[:, columns] = 0.0
            gains[np.copysign(1, self._signs @ x) * self._signs * (ax - level * bx) > 0] = 0.0
            estimates = (xax / xbx)[:, 0] - gains.max(axis=1)
            self._work.add(4 * cost.swap_values(len(kept), len(x)))
            for move in np.argsort(estimates)[: 1 + _TRIES].tolist():
                of_classes = totals(classes.class_of + 1, gains[move], len(classes) + 1)[1:]
                entering = [c for c in np.argsort(-of_classes).tolist() if c not in support]
                new = classes.fill([*sorted(support - {leaving[move]}), *entering])
                self._work.add(cost.SMALL_STEP / 4 * len(new if classes.is_plain else classes))
                found = eigenproblem.least(classes.free_columns(new), self._work)
                if found[0] < level - ACCURACY * abs(level):
                    support, (level, x) = new, found
                    break
        return level, x


class WideFitRelaxation(EigenvalueRelaxation):
    """The same test for best subsets on wide data, where a fit bounds nothing."""

    name, needs_dives = "eigenvalues of fits", False

    @classmethod
    def of(cls, structure: Structure, work: Work) -> EigenvalueRelaxation | None:
        """Return the relaxation of a convex quadratic objective, if that is a `FitAsRatio`."""
        ratio = FitAsRatio.of(structure.problem)
        return cls(structure._replace(eigenproblem=ratio), work) if ratio else None

    def _search(self, goal: Goal) -> None:
        """Do nothing, as the tabu search is better on a fit."""


def _until_dominant(sizes: Vector, room: int, most: float) -> list[int]:
    """Return rows without which, in each other row, the diagonal cell and the ``room - 1`` largest
    other cells sum to at most one. Stop once there are more than ``most``. The matrix is changed.
    """
    own, chain = sizes.diagonal().copy(), list[int]()
    np.fill_diagonal(sizes, 0.0)
    first = max(len(sizes) - room + 1, 0)
    sums, least, stale = own.copy(), np.zeros(len(own)), np.arange(len(own))
    while len(chain) <= most:
        if room > 1:
            largest = np.partition(sizes[stale], first, axis=1)[:, first:]
            sums[stale], least[stale] = own[stale] + largest.sum(axis=1), largest[:, 0]
        if sums[worst := int(sums.argmax())] <= 1:
            break
        chain.append(worst)
        sums[worst] = 0.0
        stale = np.flatnonzero((sums > 1) & (sizes[:, worst] >= least))
        sizes[:, worst] = 0.0
    return chain
