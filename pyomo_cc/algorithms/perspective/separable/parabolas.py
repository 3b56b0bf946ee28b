"""What a Newton step sees of the powers that were split off: a parabola for each."""

from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.domain.propagator import Domain
from pyomo_cc.algorithms.perspective.expansion import Expansion
from pyomo_cc.algorithms.perspective.pieces import NodeIterate
from pyomo_cc.algorithms.perspective.separable.splitting import Split
from pyomo_cc.numerics.matrices import Indices, Mask, Matrix, Vector, add, assemble
from pyomo_cc.numerics.symmetric import shifted
from pyomo_cc.reductions.reduction import spread


def with_parabolas(
    point: Expansion, domain: Domain, split: Split, iterate: NodeIterate, is_open: Mask
) -> tuple[Expansion, Domain, Split]:
    """In place of the powers. For one step, each of their variables keeps to one side of zero."""
    assert split.powers
    columns, size = split.powers.columns, len(point.x)
    x, targets = point.x[columns], iterate.targets[columns]
    is_negative = (np.where(x == 0, targets, x) < 0) | (domain.on_upper[columns] <= 0)
    sizes = np.abs(np.where((x * targets > 0) | (x == 0), targets, x))
    constants, slopes, squares = split.powers.parabolas(sizes, is_open[columns])
    values, diagonals, added = (
        point.values.copy(),
        split.diagonals.copy(),
        spread(squares, columns, size),
    )
    values[0] += (
        constants * (domain.lower < domain.upper)[columns] + slopes * np.abs(x) + squares * x * x
    ).sum()
    slopes = np.where(is_negative, -slopes, slopes) + 2 * squares * x
    diagonals[0] += added
    jacobian = add(point.jacobian, assemble(0 * columns, columns, slopes, point.jacobian.shape))
    sides = spread(1.0 - 2 * is_negative, columns, size)
    lower, on_lower = (
        np.where(sides > 0, np.maximum(b, 0.0), b) for b in (domain.lower, domain.on_lower)
    )
    upper, on_upper = (
        np.where(sides < 0, np.minimum(b, 0.0), b) for b in (domain.upper, domain.on_upper)
    )

    def hessian(weights: Vector, chosen: Indices) -> Matrix:
        return shifted(point.hessian(weights, chosen), 2 * added[chosen])

    return (
        point._replace(values=values, jacobian=jacobian, hessian=hessian),
        domain._replace(lower=lower, upper=upper, on_lower=on_lower, on_upper=on_upper),
        replace(split, diagonals=diagonals),
    )
