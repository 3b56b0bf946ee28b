"""The perspective relaxation of a problem that is convex only after a shift of its Hessians.

A node's bound pays for the shift. Over few variables the Hessians need none, so a node that is
about to close is bounded on the problem as it is.
"""

from dataclasses import replace

from pyomo_cc.algorithms.domain.propagator import Propagator
from pyomo_cc.algorithms.perspective.relaxation import Perspective
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.tree.interface import Aim, NodeBound
from pyomo_cc.numerics.work import MATRIX_ASSEMBLY, Work
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.smooth import SmoothSolver


class Shifted(Perspective):
    def __init__(
        self,
        given: Problem,
        problem: Problem,
        propagator: Propagator,
        solver: SmoothSolver,
        work: Work,
    ) -> None:
        """``problem`` is the convex relaxation of ``given``."""
        super().__init__(problem, propagator, solver, work)
        self._given = given

    def closed(self, node: NodeBound, known: list[Candidate], aim: Aim) -> NodeBound:
        node = super().closed(node, known, aim)
        if node.value >= aim.cutoff:
            return node
        is_alive = (node.domain.lower != 0) | (node.domain.upper != 0)
        own = replace(self._given, functions=self._given.functions.in_units(1.0 * is_alive))
        self._work.add(MATRIX_ASSEMBLY + own.functions.forms.size / 10)
        if not is_convex(own):
            return node
        exact = Perspective(own, self._propagator, self._solver, self._work)
        found = exact.closed(exact.bound(node.domain, exact.warm_start(node.x), aim), known, aim)
        return found if found.value >= aim.cutoff else node
