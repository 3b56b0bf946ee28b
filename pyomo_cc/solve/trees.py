"""Chooses the relaxations of a problem's tree, from its structure."""

from functools import partial

import numpy as np

from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.convexity import Convexity, convexified
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Propagator
from pyomo_cc.relaxations.perspective.relaxation import Perspective, Shifted
from pyomo_cc.relaxations.subsets.relaxation import SubsetRelaxation, is_subset_selection
from pyomo_cc.run.run import Run
from pyomo_cc.tree.tree import Tree

# The two trees take these turns of work. The sieve's bound rises late, so the other must lead by
# leaving at most this share of its gap.
_TURNS, _LEFT = (0.04 * WORK_PER_SECOND, 0.08 * WORK_PER_SECOND, 0.16 * WORK_PER_SECOND), 0.55


class Trees:
    def __init__(self, run: Run) -> None:
        self._run, self._convexity = run, Convexity(run.problem)
        self.problem = problem = self._convexity.problem
        self.propagator = propagator = Propagator(problem, run.classes, run.presolved.tolerance)
        self.nonconvex, self.shifted = next(self._convexity.nonconvex(), None), None
        if self.nonconvex is not None:
            box = propagator.lower, propagator.upper
            self.shifted = convexified(problem, self._convexity.nonconvex(), *box)

    def best(self) -> Tree:
        if (tree := self._compared()).sieve:
            self._run.resources.observer.note(
                "The tree bounds its nodes by plain fits, in batches."
            )
        return tree

    def _compared(self) -> Tree:
        """For a convex problem. Where the sieve can serve, a short race decides."""
        run, best = self._run, self._run.incumbent.best
        if not (best and self.nonconvex is None and is_subset_selection(self.problem, run.classes)):
            return self.plant(sifts=False)
        # The sieve relaxes the bounds, which must not matter.
        free = np.flatnonzero(~self.problem.is_discrete)
        lower, upper = self.problem.lower[free], self.problem.upper[free]
        is_inside = ((lower < best.x[free]) & (best.x[free] < upper)) | (lower == upper)
        if not (is_inside.all() and (sifted := self.plant(sifts=True)).sieve):
            return self.plant(sifts=False)
        if not len(self.problem.functions.products.row):
            return sifted  # there is no square whose perspective could be taken
        return self._race(sifted)

    def _race(self, sifted: Tree) -> Tree:
        run, other = self._run, self.plant(sifts=False)
        for turn in _TURNS:
            for tree in (sifted, other):
                tree.explore(turn, run.clock, is_logged=False)
                if tree.is_exhausted:
                    return tree
            plain, strong = (
                run.incumbent.listed[-1].objective - tree.least_open for tree in (sifted, other)
            )
            if strong <= _LEFT**3 * plain:
                break
        return other if strong <= _LEFT * plain else sifted

    def plant(self, *, sifts: bool) -> Tree:
        floor = 0.0 if self._convexity.shape(0).nonnegative else -np.inf
        return self._tree(self.shifted or self.problem, floor, sifts=sifts)

    def of_the_convex_rows(self) -> tuple[Tree, bool]:
        """Without an objective. And whether rows were left out."""
        left_out = [0, *self._convexity.nonconvex(objective=False)]
        return self._tree(self.problem.without(left_out), -np.inf, sifts=False), len(left_out) > 1

    def _tree(self, problem: Problem, floor: float, *, sifts: bool) -> Tree:
        run, propagator = self._run, self.propagator
        kind = partial(Shifted, self.problem) if problem is self.shifted else Perspective
        relax = partial(kind, problem, propagator, run.subproblems.solver)
        sift = partial(SubsetRelaxation.of, run, problem, propagator) if sifts else lambda _: None
        return Tree(run, propagator, relax, floor, sift)


def planted(run: Run, *, sifts: bool) -> Tree:
    return Trees(run).plant(sifts=sifts)
