"""Chooses the relaxations of a problem's tree, from its structure."""

from functools import partial

import numpy as np

from pyomo_cc.algorithms.domain.propagator import Propagator
from pyomo_cc.algorithms.perspective.relaxation import Perspective
from pyomo_cc.algorithms.perspective.shifted import Shifted
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.subsets.sieve import SubsetSieve, is_subset_selection
from pyomo_cc.algorithms.tree.tree import Tree
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.shift import convexified

# A node of the perspective relaxation costs as much as dozens in the sieve. It is worth that if
# its root leaves at most this share of the gap that the sieve's does.
_LEFT = 0.25


class Trees:
    def __init__(self, run: Run) -> None:
        self._run, self._convexity = run, Convexity(run.problem)
        self.problem = problem = self._convexity.problem
        self.propagator = propagator = Propagator(problem, run.switches, run.prepared.tolerance)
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
        """For a convex problem. Where the sieve can serve, the two roots decide."""
        run, best = self._run, self._run.incumbent.best
        if not (
            best and self.nonconvex is None and is_subset_selection(self.problem, run.switches)
        ):
            return self.plant(sifts=False)
        # The sieve relaxes the bounds, which must not matter.
        free = np.flatnonzero(~self.problem.in_choices)
        lower, upper = self.problem.lower[free], self.problem.upper[free]
        is_inside = ((lower < best.x[free]) & (best.x[free] < upper)) | (lower == upper)
        if not (is_inside.all() and (sifted := self.plant(sifts=True)).sieve):
            return self.plant(sifts=False)
        plain = sifted.at_its_root()
        if sifted.is_exhausted or not len(self.problem.functions.products.row):
            return sifted
        strong = (tree := self.plant(sifts=False)).at_its_root()
        objective = (run.incumbent.best or best).objective
        return tree if objective - strong <= _LEFT * (objective - plain) else sifted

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
        relax = partial(kind, problem, propagator, run.restrictions.solver)
        sift = partial(SubsetSieve.of, run, problem, propagator) if sifts else lambda _: None
        return Tree(run, propagator, relax, floor, sift)


def planted(run: Run, *, sifts: bool) -> Tree:
    return Trees(run).plant(sifts=sifts)
