"""Fits the diagonal that is split off to one subtree.

A definite Hessian has many diagonals that leave the rest convex. Fewer variables allow a larger
one, and it does the most good on entries that are fractional, or soon may be. With the rates ``w``
at which the node's bound rises with each square, a barrier method solves ::

    max w @ d    s.t.    H[alive, alive] - 2 diag(d) is definite
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotri

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.linear_algebra import unit_diagonal
from pyomo_cc.numerics.matrices import Mask, Vector, dense, quotient
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import WORK_PER_SECOND, Work
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.propagator import OPEN, Domain
from pyomo_cc.relaxations.perspective.dense_step import NodeIterate
from pyomo_cc.relaxations.perspective.splitting import Split
from pyomo_cc.tree.interface import Certificate, NodeTarget

# An entry that just misses its price is worth this share of one that is wholly fractional.
_LATENT_WORTH = 0.1
# Fitting may take this share of the tree's work, and this much more.
_SHARE, _ADVANCE = 0.5, 0.15 * WORK_PER_SECOND
# A fit is due at once when only this share of the last one's variables is left.
_THINNED = 0.6
# The barrier's weight shrinks by this factor after each full Newton step.
_STEPS, _SHRINK = 11, 0.4
# A step this much longer must leave the matrix definite too, which keeps it off the boundary.
_CLEARANCE = 1.2
# Times the size, this covers the rounding in a Hessian of unit diagonal, and in its factor.
_MARGIN = 100 * ROUNDING


class DiagonalFit(NamedTuple):
    split: Split
    size: float = np.inf
    """How many variables it was fitted to."""
    age: int = 0
    """In levels of the tree."""


class _Worth(NamedTuple):
    """Multiples ``d`` of the present diagonal raise the bound at the rate ``now + latent / d^2``.

    The second term is for entries at zero, which come in as their square shrinks.
    """

    now: Vector
    latent: Vector


class Fitter:
    def __init__(self, indicators: Indicators, work: Work) -> None:
        self._indicators, self._work, self._spent = indicators, work, 0.0

    def is_due(
        self, fit: DiagonalFit, domain: Domain, certificate: Certificate, target: NodeTarget
    ) -> bool:
        """A fit should cost no more than the levels of nodes since the last one, or those below."""
        owner, to_cutoff = self._indicators.owner, target.cutoff - certificate.bound
        alive = _alive(fit.split, domain) & (certificate.surplus[owner] > -to_cutoff)
        if certificate.bound == -np.inf or not (alive & (domain.states[owner] == OPEN)).any():
            return False
        size = int(np.count_nonzero(alive))
        price = cost.diagonal_fit(size)
        depth = math.log2(1 + price / cost.TYPICAL_NODE)
        is_stale = size <= _THINNED * fit.size or fit.age >= depth
        is_affordable = self._spent + price <= _SHARE * self._work.spent + _ADVANCE
        return is_stale and is_affordable and 2 * to_cutoff >= depth * target.typical_gain

    def fitted(
        self, fit: DiagonalFit, domain: Domain, iterate: NodeIterate, certificate: Certificate
    ) -> DiagonalFit:
        """It holds only for the points of this domain."""
        split, owner = fit.split, self._indicators.owner
        alive, diagonals = _alive(split, domain), split.diagonals.copy()
        sizes, full = (
            np.abs(iterate.x),
            np.abs(certificate.targets) * (domain.states[owner] == OPEN),
        )
        squares = split.curvature(iterate.weights) * full * full
        nearness = quotient(squares, squares + np.abs(certificate.surplus[owner]))
        now, latent = sizes * np.maximum(full - sizes, 0.0), _LATENT_WORTH * (full * nearness) ** 2
        for at, coupling in enumerate(split.couplings):
            if coupling and coupling.is_definite and (kept := alive[coupling.columns]).any():
                columns = coupling.columns[kept]
                present = np.abs(diagonals[at, columns])
                worth = _Worth(now[columns] * present, latent[columns] * present)
                unit, roots = unit_diagonal(dense(coupling.hessian)[kept][:, kept])
                diagonals[at, columns] *= _best_multiples(unit, 2 * present / roots**2, worth)
                self._spent += cost.diagonal_fit(len(columns))
                self._work.add(cost.diagonal_fit(len(columns)))
        return DiagonalFit(replace(split, diagonals=diagonals), int(np.count_nonzero(alive)))


def _alive(split: Split, domain: Domain) -> Mask:
    return split.adjustable & ((domain.lower != 0) | (domain.upper != 0))


def _best_multiples(unit: Vector, present: Vector, worth: _Worth) -> Vector:
    """Raises the worth while ``unit - diag(present * d)`` is definite, by a barrier method.

    Every iterate has passed a Cholesky factorisation, so stopping early loses only strength.
    """
    size = len(present)

    def factor_at(d: Vector) -> Vector | None:
        matrix = unit.copy()
        matrix.reshape(-1)[:: size + 1] -= present * d + _MARGIN * size
        factor, failed = dpotrf(matrix.T, overwrite_a=True)
        return None if failed else factor

    d = 1 - np.minimum(1 / present - 1, 1.0) / 2
    factor = factor_at(d)
    barrier = (worth.now + worth.latent) @ (1 - d) / size
    if factor is None or not barrier > 0:
        return np.ones(size)
    for _ in range(_STEPS):
        inverse = dpotri(factor, overwrite_c=True)[0]  # its upper triangle
        slopes, bends = worth.now + worth.latent / d**2, 2 * worth.latent / d**3
        gradient = (slopes / barrier + 1 / d) / present - inverse.diagonal()
        hessian = inverse * inverse
        hessian[np.diag_indices(size)] += (bends / barrier + 1 / d**2) / present**2
        _, step, failed = dposv(hessian, gradient, overwrite_a=True)
        if failed:
            break
        step /= present
        length = min(1.0, 1 / 2 / max((-step / d).max(), ROUNDING))
        while length > RESOLUTION and factor_at(d + _CLEARANCE * length * step) is None:
            length /= 2
        if (factor := factor_at(d + length * step)) is None:
            break
        d = d + length * step
        barrier *= _SHRINK if length == 1 else np.sqrt(_SHRINK)
    return d
